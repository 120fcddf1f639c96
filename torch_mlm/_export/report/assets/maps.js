// Drawing a frame's maps, and following the pointer on them.
// A map has a title, a colour and a text for each cell, and the elements of its key.

const LEAST_DRAG = 4; // In screen pixels. A shorter move is a click.
const TALLEST_MAP = 640;
const MAPPED_ROLES = ["mineral", "class", "dominant", "abundance", "unknown", "fit", "flag", "error"];

function compositeMap(frame) {
  return {
    title: "Colour composite",
    channels: (cell) => [0, 1, 2].map((colour) => 255 * frame.composite(3 * cell + colour)),
    key: [],
  };
}

function flagMap(frame, name) {
  const entry = (cell) => FLAG_KEY[Math.round(frame.value(name, cell))];
  return {
    title: data.layers[name].titles[0],
    channels: (cell) => channelsOf(entry(cell).colour),
    text: (cell) => entry(cell).name,
    key: [legend(FLAG_KEY)],
  };
}

function dominantMap(frame, name) {
  const rowAt = (cell) => Math.round(frame.value(name, cell)) - 1;
  const entries = data.shown.map((row) => ({ name: data.names[row], colour: colourOfMaterial(row) }));
  return {
    title: data.layers[name].titles[0],
    channels: (cell) => channelsOf(colourOfMaterial(rowAt(cell))),
    text: (cell) => data.names[rowAt(cell)],
    key: [legend([...entries, { name: "other", colour: OTHER_COLOUR }])],
  };
}

function mineralMap(frame, name) {
  const layer = data.layers[name];
  const entries = layer.legend.map((mineral, value) =>
    ({ name: mineral, colour: colourOfMineral(value) }));
  const entry = (cell) => entries[Math.round(frame.value(name, cell))];
  return {
    title: layer.titles[0],
    channels: (cell) => channelsOf(entry(cell).colour),
    text: (cell) => entry(cell).name,
    key: [legend(entries.map((one, value) => (value ? one : { ...one, name: term("unclassified", one.name) })))],
  };
}

function quantityMap(frame, name, band) {
  const layer = data.layers[name];
  const [low, high] = layer.range;
  const scale = ["abundance", "class"].includes(layer.role) ? VIRIDIS : MAGMA;
  const values = range(frame.cells).map((cell) => frame.value(name, cell, band));

  const rounding = frame.packed[name].step + 1e-6 * (high - low);
  const below = values.some((value) => value < low - rounding) ? "≤ " : "";
  const above = values.some((value) => value > high + rounding) ? "≥ " : "";
  return {
    title: layer.titles[band],
    channels: (cell) => alongScale(scale, (values[cell] - low) / (high - low)),
    text: (cell) => significant(values[cell]),
    key: colourBar(scale, [below + significant(low), significant((low + high) / 2), above + significant(high)]),
  };
}

function mapsOfLayer(frame, name) {
  const layer = data.layers[name];
  if (layer.role === "flag") return [flagMap(frame, name)];
  if (layer.role === "mineral") return [mineralMap(frame, name)];
  if (layer.role === "dominant") return [dominantMap(frame, name)];
  return layer.titles.map((_, band) => quantityMap(frame, name, band));
}

function paint(frame, map) {
  const image = new ImageData(frame.width, frame.height);
  for (let cell = 0; cell < frame.cells; cell++) {
    if (!(map.isBlank?.(cell) ?? frame.isMasked(cell))) image.data.set([...map.channels(cell), 255], 4 * cell);
  }
  const canvas = element("canvas", { width: frame.width, height: frame.height, tabindex: 0, "aria-label": map.title });
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}

function tipFor(frame, map, cell) {
  if (map.isBlank?.(cell) ?? frame.isMasked(cell)) return frame.pixelOf(cell) ? `${frame.nameOf(cell)}: masked` : frame.nameOf(cell);
  return map.text ? `${frame.nameOf(cell)}: ${map.text(cell)}` : frame.nameOf(cell);
}

let hover = null; // The last move of the pointer over a map.

/** Read the value under a pointer that has not moved, after the maps beneath it have. */
function refreshTip(pointer) {
  hideTip();
  const under = pointer && document.elementFromPoint(pointer.clientX, pointer.clientY);
  if (under?.tagName === "CANVAS") under.dispatchEvent(new PointerEvent("pointermove", pointer));
}

/** Hovering reads a value, a click chooses a cell, and a drag moves a zoomed map. */
function followPointer(canvas, frame, map) {
  let press = null;

  function cellUnder(event) {
    const box = canvas.getBoundingClientRect();
    return cellAt({ x: (event.clientX - box.left) / box.width, y: (event.clientY - box.top) / box.height });
  }

  function drag(event) {
    const dx = event.clientX - press.x;
    const dy = event.clientY - press.y;
    press.isDrag ||= view.zoom > 1 && Math.hypot(dx, dy) > LEAST_DRAG;
    if (!press.isDrag) return;
    const box = canvas.getBoundingClientRect();
    dragTo({ x: press.centre.x - dx / box.width, y: press.centre.y - dy / box.height });
  }

  canvas.addEventListener("pointerdown", (event) => {
    press = { x: event.clientX, y: event.clientY, cell: cellUnder(event), centre: view.centre, isDrag: false };
    canvas.setPointerCapture(event.pointerId);
  });
  canvas.addEventListener("pointermove", (event) => {
    if (press && event.buttons) drag(event);
    hover = { clientX: event.clientX, clientY: event.clientY };
    const cell = cellUnder(event);
    if (cell !== undefined) showTip(event, tipFor(frame, map, cell));
  });
  canvas.addEventListener("pointerleave", () => {
    hover = null;
    hideTip();
  });
  // The cell is that of the press, whose position is finer than a click's whole screen pixels.
  canvas.addEventListener("click", () => {
    if (!press || press.isDrag || press.cell === undefined) return;
    choose(press.cell);
    openPanel();
    keepAbovePanel(press.y);
  });
}

/** Where the panel is a sheet that has opened over this height on the screen, scroll that out from under it. */
function keepAbovePanel(y) {
  const panel = find("#panel");
  const covered = y + 24 - panel.getBoundingClientRect().top;
  if (getComputedStyle(panel).position === "fixed" && covered > 0) scrollBy(0, covered);
}

function mapFigure(frame, map, layerName) {
  const canvas = paint(frame, map);
  followPointer(canvas, frame, map);
  const overlays = [element("div", { class: "marker" })];
  const showsPatch = frames[data.unexplained?.patch?.frame] === frame && ["composite", "unexplained"].includes(layerName);
  if (showsPatch) overlays.push(element("div", { class: "outline" }));

  const widest = Math.max((TALLEST_MAP * frame.width) / frame.height, 24);
  const style = `aspect-ratio: ${frame.width} / ${frame.height}; max-width: ${widest}px`;
  const isMaterial = ["abundances", "class_abundances"].includes(layerName) || !layerName;
  return element(
    "figure",
    {},
    element("figcaption", { title: map.title }, isMaterial ? map.title : term(layerName, map.title)),
    element("div", { class: "window", style }, canvas, ...overlays),
    ...map.key,
  );
}

function hintFor(frame) {
  const sentences = [
    "Click a pixel, or use the arrow keys, to see its fractions and its spectrum. Zoom with + and −, and drag to move.",
  ];
  if (frames.length > 1) {
    sentences.push(`Step through the ${frame.time ? "dates" : "cubes"} with ‹ and ›, or with the keys [ and ].`);
  }
  if (data.names.length > data.shown.length) {
    sentences.push(`The ${data.shown.length} most used of the ${data.names.length} spectra are shown.`);
  }
  if (frame.isList) sentences.push("The pixels are a list, shown here row by row.");
  if (frame.step > 1) sentences.push(`To stay small, these maps show one in ${frame.step} rows and columns.`);
  return sentences.join(" ");
}

function drawMaps(frame) {
  const estimates = [mapFigure(frame, compositeMap(frame), "composite")];
  const errors = [];
  for (const [name, layer] of Object.entries(data.layers)) {
    if (!MAPPED_ROLES.includes(layer.role)) continue;
    const figures = mapsOfLayer(frame, name).map((map) => mapFigure(frame, map, name));
    const isUncertainty = layer.role === "error" || name === "scattering";
    (isUncertainty ? errors : estimates).push(...figures);
  }
  find("#maps").replaceChildren(...estimates);
  find("#uncertainty .maps").replaceChildren(...errors);
  find("#uncertainty").hidden = !errors.length;
  // A wide scene gets wide maps, so that they do not become slivers.
  find("#all-maps").style.setProperty("--least-width", `${clamp((150 * frame.width) / frame.height, 260, 900)}px`);
  find("#hint").textContent = hintFor(frame);
}
