// The buttons and the keys, and the start.

/** Another date of the same ground keeps the chosen cell and the zoom. */
function showFrame(number) {
  const frame = frames[clamp(number, 0, frames.length - 1)];
  const isSameGround = frame.grid === view.frame.grid;
  view.frame = frame;
  drawMaps(frame);
  find("#frame").selectedIndex = frames.indexOf(frame);
  if (isSameGround) {
    lookAt(view.centre);
    showPixel(frame, view.chosen);
  } else {
    view.zoom = 1;
    choose(middleCell());
  }
}

const stepFrame = (change) => showFrame(frames.indexOf(view.frame) + change);

function showPatch() {
  choose(view.frame.cellNear(data.patch.row, data.patch.column));
  openPanel();
  find("#all-maps").scrollIntoView();
}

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
    "#show-patch": showPatch,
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
drawMaps(view.frame);
choose(middleCell());
