// The maps, which share one chosen pixel and one zoom.

const RATIO = spectrumStep / mapStep, YES_NO = [[223, 227, 232], [194, 24, 91]], OTHER = "#cfd4db";
const view = { zoom: 1, x: 0.5, y: 0.5 };
let chosen = 0;
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const rowOf = (cell) => Math.floor(cell / shownColumns), columnOf = (cell) => cell % shownColumns;
const centreOf = (cell) => ({ x: (columnOf(cell) + 0.5) / shownColumns, y: (rowOf(cell) + 0.5) / shownRows });

function placeName(cell) {
  const row = Math.floor(cell / columns) * mapStep;
  return data.is_list ? data.pixel_names?.[row] ?? `Pixel ${row}` : `Row ${row}, column ${(cell % columns) * mapStep}`;
}

function look(change) {
  Object.assign(view, change);
  view.zoom = clamp(view.zoom, 1, Math.max(1, Math.max(shownRows, shownColumns) / 8));
  for (const axis of ["x", "y"]) view[axis] = clamp(view[axis], 0.5 / view.zoom, 1 - 0.5 / view.zoom);
  const place = (axis, share) => `${100 * (0.5 + (share - view[axis]) * view.zoom)}%`, { x, y } = centreOf(chosen);
  const size = `${100 * view.zoom}%`, touchAction = view.zoom > 1 ? "none" : "auto";
  for (const canvas of document.querySelectorAll("canvas")) {
    Object.assign(canvas.style, { left: place("x", 0), top: place("y", 0), width: size, height: size, touchAction });
  }
  for (const marker of document.querySelectorAll(".marker")) Object.assign(marker.style, { left: place("x", x), top: place("y", y) });
  find("#zoom").textContent = `${short(view.zoom)}×`;
}

const zoomBy = (factor) => look({ zoom: view.zoom * factor, ...centreOf(chosen) });

// Spectra are kept on a coarser grid than the maps, so the choice goes to the nearest cell that has one.
function choose(wanted) {
  const nearest = (i, size) => RATIO * Math.min(Math.round(i / RATIO), Math.ceil(size / RATIO) - 1);
  const within = clamp(wanted, 0, rows * columns - 1);
  chosen = nearest(Math.floor(within / columns), rows) * columns + nearest(within % columns, columns);
  const centre = centreOf(chosen);
  look(["x", "y"].some((axis) => Math.abs(centre[axis] - view[axis]) > 0.5 / view.zoom) ? centre : {});
  showPixel(chosen);
}

function onKey(event) {
  const factor = { "+": 2, "=": 2, "-": 0.5 }[event.key];
  const move = { ArrowLeft: [0, -1], ArrowRight: [0, 1], ArrowUp: [-1, 0], ArrowDown: [1, 0] }[event.key];
  if (event.ctrlKey || event.metaKey || !(factor || move)) return;
  event.preventDefault();
  if (factor) return zoomBy(factor);
  const row = rowOf(chosen) + RATIO * move[0], column = columnOf(chosen) + RATIO * move[1], cell = row * shownColumns + column;
  if (row >= 0 && column >= 0 && column < shownColumns && cell < rows * columns) choose(cell);
}

function listen(canvas, valueAt) {
  let pressed = null;
  const cellUnder = (event) => {
    const box = canvas.getBoundingClientRect(), place = (share, size) => clamp(Math.floor(share * size), 0, size - 1);
    return place((event.clientY - box.top) / box.height, shownRows) * shownColumns + place((event.clientX - box.left) / box.width, shownColumns);
  };
  canvas.addEventListener("pointerdown", (event) => (pressed = { event, ...view, dragged: false }));
  canvas.addEventListener("pointermove", (event) => {
    const cell = cellUnder(event), box = canvas.getBoundingClientRect();
    if (cell < rows * columns) showTip(event, `${placeName(cell)}${Number.isNaN(layers.rmse.at(cell)) ? ": masked" : valueAt(cell)}`);
    if (!pressed || !event.buttons || view.zoom === 1) return;
    const dx = event.clientX - pressed.event.clientX, dy = event.clientY - pressed.event.clientY;
    pressed.dragged ||= Math.hypot(dx, dy) > 4;
    if (pressed.dragged) look({ x: pressed.x - dx / box.width, y: pressed.y - dy / box.height });
  });
  canvas.addEventListener("pointerleave", hideTip);
  canvas.addEventListener("click", (event) => {
    if (!pressed?.dragged) choose(cellUnder(event));
    find("aside").classList.add("open");
  });
  canvas.addEventListener("keydown", onKey);
}

function addMap(parent, title, colourAt, valueAt, ...below) {
  const canvas = element("canvas", { width: shownColumns, height: shownRows, tabindex: 0, "aria-label": title });
  const image = new ImageData(shownColumns, shownRows), aspect = shownColumns / shownRows;
  for (let cell = 0; cell < rows * columns; cell++) {
    if (!Number.isNaN(layers.rmse.at(cell))) image.data.set([...colourAt(cell), 255], 4 * cell);
  }
  canvas.getContext("2d").putImageData(image, 0, 0);
  listen(canvas, valueAt);
  const style = `aspect-ratio:${shownColumns}/${shownRows};max-width:${Math.max(640 * aspect, 24)}px`;
  const frame = element("div", { class: "frame", style }, canvas, element("div", { class: "marker" }));
  parent.style.setProperty("--least", `${clamp(150 * aspect, 260, 900)}px`);
  parent.append(element("figure", {}, element("figcaption", { title }, title), frame, ...below));
}

// Drawn, and no background, so that it prints.
function colourBar(scale, low, high, below, above) {
  const steps = Array.from({ length: 48 }, (_, i) => element("rect", { x: i, width: 1.5, height: 1, fill: `rgb(${shade(scale, i / 47).map(Math.round)})` }));
  const labels = [(below ? "≤ " : "") + short(low), short((low + high) / 2), (above ? "≥ " : "") + short(high)];
  return [element("svg", { class: "bar", viewBox: "0 0 48 1", preserveAspectRatio: "none" }, ...steps), element("div", { class: "ends" }, ...labels.map((text) => element("span", {}, text)))];
}

const key = (entries) => element("div", { class: "legend" }, ...entries.map(([colour, name]) => element("span", {}, swatch(colour), name)));

function addLayer(parent, layer) {
  if (layer.role === "flag") {
    const at = (cell) => Math.round(layer.at(cell));
    return addMap(parent, layer.titles[0], (cell) => YES_NO[at(cell)], (cell) => (at(cell) ? ": yes" : ": no"), key([[`rgb(${YES_NO[0]})`, "no"], [`rgb(${YES_NO[1]})`, "yes"]]));
  }
  if (layer.role === "dominant") {
    const at = (cell) => Math.round(layer.at(cell)) - 1, colour = (k) => (data.shown.includes(k) ? colourOf(data.shown.indexOf(k)) : OTHER);
    const channels = (hex) => [1, 3, 5].map((i) => parseInt(hex.slice(i, i + 2), 16));
    const entries = [...data.shown.map((k) => [colour(k), names[k]]), [OTHER, "other"]];
    return addMap(parent, layer.titles[0], (cell) => channels(colour(at(cell))), (cell) => `: ${names[at(cell)]}`, key(entries));
  }
  const scale = ["abundance", "class"].includes(layer.role) ? VIRIDIS : MAGMA, [low, high] = layer.range;
  layer.titles.forEach((title, k) => {
    const values = Array.from({ length: rows * columns }, (_, cell) => layer.at(cell, k)), slack = layer.step + 1e-6 * (high - low);
    const bar = colourBar(scale, low, high, values.some((v) => v < low - slack), values.some((v) => v > high + slack));
    addMap(parent, title, (cell) => shade(scale, (values[cell] - low) / (high - low)), (cell) => `: ${short(values[cell])}`, ...bar);
  });
}

function drawMaps() {
  const composite = unpack(data.composite), maps = find("#maps"), errors = find("#uncertainty .maps");
  addMap(maps, "Colour composite", (cell) => [0, 1, 2].map((c) => 255 * composite(3 * cell + c)), () => "");
  for (const [name, layer] of Object.entries(layers)) {
    if (layer.role === "error" || (name === "scattering" && layer.role === "flag")) addLayer(errors, layer);
    else if (["class", "dominant", "abundance", "unknown", "fit", "flag"].includes(layer.role)) addLayer(maps, layer);
  }
  find("#uncertainty").hidden = !errors.children.length;
  find("#hint").textContent = [
    "Click a pixel, or use the arrow keys, to see its spectrum and its fractions. Zoom with + and −, and drag to move.",
    names.length > data.shown.length ? `The ${data.shown.length} most used of the ${names.length} spectra are shown.` : "",
    data.is_list ? "The pixels are a list, shown here row by row." : "",
    spectrumStep > 1 ? `To keep this file small, a click goes to the nearest pixel on a grid of step ${spectrumStep}.` : "",
  ].join(" ");
  find("#in").addEventListener("click", () => zoomBy(2));
  find("#out").addEventListener("click", () => zoomBy(0.5));
}
