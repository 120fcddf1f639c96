// The buttons and the keys, and the start.

function drawFrame(frame) {
  drawMaps(frame);
  drawChange(frame);
  writeShares(frame);
}

/** Another date of the same ground keeps the chosen cell and the zoom. */
function showFrame(number) {
  const frame = frames[clamp(number, 0, frames.length - 1)];
  const pointer = hover; // The maps that it leaves are replaced.
  const isSameGround = frame.grid === view.frame.grid;
  view.frame = frame;
  drawFrame(frame);
  find("#frame").selectedIndex = frames.indexOf(frame);
  if (isSameGround) {
    lookAt(view.centre);
    showPixel(frame, view.chosen);
  } else {
    view.zoom = 1;
    choose(middleCell());
  }
  refreshTip(pointer);
}

const stepFrame = (change) => showFrame(frames.indexOf(view.frame) + change);

/** Show a cell of a frame, and scroll to these maps. */
function goTo(number, cell, maps) {
  if (frames[number] !== view.frame) showFrame(number);
  choose(cell);
  openPanel();
  find(maps).scrollIntoView();
}

const goToPixel = ({ frame, row, column }) => goTo(frame, frames[frame].cellNear(row, column), "#all-maps");

function stepChoice(down, across) {
  moveChoice(down, across);
  openPanel();
}

const KEYS = {
  ArrowLeft: () => stepChoice(0, -1),
  ArrowRight: () => stepChoice(0, 1),
  ArrowUp: () => stepChoice(-1, 0),
  ArrowDown: () => stepChoice(1, 0),
  "+": () => zoomBy(2),
  "=": () => zoomBy(2), // It shares its key with the plus.
  "-": () => zoomBy(0.5),
  "[": () => stepFrame(-1),
  "]": () => stepFrame(1),
  Escape: closePanel,
};

/** Whether the browser's own use of a key comes first. */
function belongsToBrowser(event) {
  if (event.metaKey || (event.ctrlKey && !event.getModifierState("AltGraph"))) return true;
  if (!event.key.startsWith("Arrow")) return false;
  const hasScrolledPastMaps = find("#all-maps").getBoundingClientRect().bottom < 0;
  return hasScrolledPastMaps || event.altKey || event.target === find("#frame");
}

function onKey(event) {
  const action = KEYS[event.key];
  if (!action || belongsToBrowser(event)) return;
  event.preventDefault();
  action();
}

function connectControls() {
  const clicks = {
    "#zoom-in": () => zoomBy(2),
    "#zoom-out": () => zoomBy(0.5),
    "#previous": () => stepFrame(-1),
    "#next": () => stepFrame(1),
    "#show-patch": () => goToPixel(data.unexplained.patch),
    "#show-worst": () => goToPixel(data.unexplained.all),
    "#close": closePanel,
  };
  for (const [selector, action] of Object.entries(clicks)) find(selector).addEventListener("click", action);
  document.addEventListener("keydown", onKey);

  // A value that a finger read stays until the next touch or scroll.
  document.addEventListener("pointerdown", hideTip, { capture: true });
  document.addEventListener("touchmove", hideTip);

  const chooser = find("#frame");
  chooser.append(...frames.map((frame) => element("option", {}, frame.label)));
  chooser.addEventListener("change", () => showFrame(chooser.selectedIndex));
  find("#stepper").hidden = frames.length === 1;
}

writeSections();
connectControls();
view.chosen = middleCell();
showFrame(data.compared ? frames.findIndex((frame) => frame.change) : 0);
