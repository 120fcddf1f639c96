// What all the maps share: the frame, the chosen cell, the zoom, and the point at their centre.
// A point's x and y are shares of the frame's width and height.

const FEWEST_CELLS_ACROSS = 8; // Zooming stops there.

const view = {
  frame: frames[0],
  chosen: 0,
  zoom: 1,
  centre: { x: 0.5, y: 0.5 },
  wasDragged: false, // since the cell was chosen
};

function centreOfCell(cell) {
  const { width, height } = view.frame;
  return { x: ((cell % width) + 0.5) / width, y: (Math.floor(cell / width) + 0.5) / height };
}

/** The cell at a point, or undefined beyond the end of a wrapped list. */
function cellAt({ x, y }) {
  const { width, height, cells } = view.frame;
  const cell = clamp(Math.floor(y * height), 0, height - 1) * width + clamp(Math.floor(x * width), 0, width - 1);
  return cell < cells ? cell : undefined;
}

/** The style that puts an element's top left corner at a point of the frame. */
function positionOf({ x, y }) {
  const inWindow = (share, centre) => `${100 * (0.5 + (share - centre) * view.zoom)}%`;
  return { left: inWindow(x, view.centre.x), top: inWindow(y, view.centre.y) };
}

/** The style that lays an element over a rectangle of the frame. */
function rectangleStyle({ x, y, width, height }) {
  return { ...positionOf({ x, y }), width: `${100 * width * view.zoom}%`, height: `${100 * height * view.zoom}%` };
}

/** The rectangle around the largest unexplained patch. */
function patchRectangle() {
  const { top, left, bottom, right } = data.unexplained.patch;
  const rows = view.frame.rows * view.frame.step;
  const columns = view.frame.columns * view.frame.step;
  return { x: left / columns, y: top / rows, width: (right + 1 - left) / columns, height: (bottom + 1 - top) / rows };
}

/** Move and zoom the maps, as far as keeps their windows filled. */
function lookAt(centre, zoom = view.zoom) {
  const closest = Math.max(1, Math.max(view.frame.width, view.frame.height) / FEWEST_CELLS_ACROSS);
  view.zoom = clamp(zoom, 1, closest);
  const half = 0.5 / view.zoom;
  view.centre = { x: clamp(centre.x, half, 1 - half), y: clamp(centre.y, half, 1 - half) };

  const whole = rectangleStyle({ x: 0, y: 0, width: 1, height: 1 });
  const touchAction = view.zoom > 1 ? "none" : "auto"; // A finger drags a zoomed map, and otherwise scrolls the page.
  for (const canvas of findAll("canvas")) Object.assign(canvas.style, whole, { touchAction });
  for (const marker of findAll(".marker")) Object.assign(marker.style, positionOf(centreOfCell(view.chosen)));
  for (const outline of findAll(".outline")) Object.assign(outline.style, rectangleStyle(patchRectangle()));
  find("#zoom").textContent = `${significant(view.zoom)}×`;
  for (const note of findAll(".zoomed")) {
    note.textContent = view.zoom > 1 ? `These maps are zoomed ${significant(view.zoom)}×, and show only a part of the scene.` : "";
  }
}

function dragTo(centre) {
  view.wasDragged = true;
  lookAt(centre);
}

/** Zoom on what the reader attended to last: the place that was dragged to, or the chosen cell. */
function zoomBy(factor) {
  lookAt(view.wasDragged ? view.centre : centreOfCell(view.chosen), view.zoom * factor);
}

/** Show a cell in the panel, and bring it into view on the maps. */
function choose(cell) {
  view.chosen = cell;
  view.wasDragged = false;
  const point = centreOfCell(cell);
  const offCentre = Math.max(Math.abs(point.x - view.centre.x), Math.abs(point.y - view.centre.y));
  lookAt(offCentre > 0.5 / view.zoom ? point : view.centre);
  showPixel(view.frame, cell);
}

/** Choose the cell so many rows down and columns across, unless that is off the map. */
function moveChoice(down, across) {
  const { width, cells } = view.frame;
  const column = (view.chosen % width) + across;
  const cell = view.chosen + down * width + across;
  if (column >= 0 && column < width && cell >= 0 && cell < cells) choose(cell);
}

/** The cell to begin with: of those that are not masked, the nearest to the middle. */
function middleCell() {
  const { width, height, cells } = view.frame;
  const distance = (cell) =>
    Math.hypot(Math.floor(cell / width) - Math.floor(height / 2), (cell % width) - Math.floor(width / 2));
  return nearest(range(cells).filter((cell) => !view.frame.isMasked(cell)), distance) ?? 0;
}
