// Fills the page from the data that page.py embeds.

const find = (selector) => document.querySelector(selector);
const data = JSON.parse(find("#data").textContent);
const { layers, names, settings } = data;

function unpack({ low, step, digits, codes }) {
  return (i) => {
    let code = 0;
    for (let place = digits - 1; place >= 0; place--) {
      const character = codes.charCodeAt(digits * i + place);
      code = 90 * code + character - 35 - (character > 60) - (character > 92);
    }
    return code === 90 ** digits - 1 ? NaN : low + code * step;
  };
}

for (const layer of Object.values(layers)) {
  const read = unpack(layer);
  layer.at = (cell, band = 0) => read(cell * layer.bands.length + band);
}

// Maps are kept for every mapStep-th row and column, and spectra for every spectrumStep-th. A list is wrapped.
const [spectrumStep, mapStep] = data.steps;
const [rows, columns] = data.size.map((size) => Math.ceil(size / mapStep));
const shownColumns = data.is_list ? Math.ceil(Math.sqrt(rows)) : columns;
const shownRows = Math.ceil((rows * columns) / shownColumns);
const measured = unpack(data.measured), residual = unpack(data.residual), reach = unpack(data.reach);
const usedBands = data.bands_used.flatMap((used, j) => (used ? [j] : []));
const axis = data.wavelengths ?? data.bands_used.map((_, j) => j + 1);
const spectral = { across: data.wavelengths ? "wavelength (nm)" : "band", up: "reflectance" };
const onUsed = (spectrum) => spectrum.map((value, j) => (data.bands_used[j] ? value : NaN));
let chosen = 0;

const withRole = (...roles) => Object.keys(layers).filter((name) => roles.includes(layers[name].role));

// A stored spectrum of the cell, on all bands.
function spectrumAt(read, cell) {
  const ratio = spectrumStep / mapStep, spectrum = axis.map(() => NaN);
  const first = ((Math.floor(cell / columns) / ratio) * Math.ceil(columns / ratio) + (cell % columns) / ratio) * usedBands.length;
  usedBands.forEach((j, i) => (spectrum[j] = read(first + i)));
  return spectrum;
}

const fitted = (cell) => spectrumAt((i) => measured(i) - residual(i) * reach(Math.floor(i / usedBands.length)), cell);

function fractions(cell) {
  const fixed = (name, band) => layers[name].at(cell, band).toFixed(3).replace("-0.000", "0.000");
  const interval = (name, k) => (layers[name] ? [`${fixed(name, 2 * k)}–${fixed(name, 2 * k + 1)}`] : []);
  const level = layers.abundances_interval ? [`${short(100 * settings.confidence)}% interval`] : [];
  const found = [tableRow(["material", "abundance", ...level, "share of light"], "th")];
  names.forEach((name, k) => {
    found.push(tableRow([[swatch(colourOf(k)), name], fixed("abundances", k), ...interval("abundances_interval", k), fixed("shares", k)]));
  });
  layers.class_abundances?.bands.forEach((name, k) => found.push(tableRow([`class ${name}`, fixed("class_abundances", k)])));
  for (const name of withRole("unknown")) {
    layers[name].titles.forEach((title, k) => found.push(tableRow([title, fixed(name, k), ...interval(`${name}_interval`, k)])));
  }
  return [...found, tableRow(["RMSE", short(layers.rmse.at(cell))])];
}

function choose(wanted) {
  const ratio = spectrumStep / mapStep, nearest = (i, size) => Math.min(Math.round(i / ratio), Math.ceil(size / ratio) - 1);
  const within = Math.min(Math.max(wanted, 0), rows * columns - 1);
  const row = nearest(Math.floor(within / columns), rows), column = nearest(within % columns, columns);
  chosen = row * ratio * columns + column * ratio;
  for (const marker of document.querySelectorAll(".marker")) {
    marker.style.left = `${(100 * ((chosen % shownColumns) + 0.5)) / shownColumns}%`;
    marker.style.top = `${(100 * (Math.floor(chosen / shownColumns) + 0.5)) / shownRows}%`;
  }
  const listed = data.pixel_names?.[row * spectrumStep] ?? `Pixel ${row * spectrumStep}`;
  find("#position").textContent = data.is_list ? listed : `Row ${row * spectrumStep}, column ${column * spectrumStep}`;
  const masked = Number.isNaN(layers.rmse.at(chosen));
  find("#fractions").replaceChildren(...(masked ? [] : fractions(chosen)));
  if (masked) return find("#fit").replaceChildren("This pixel is masked.");
  const series = [{ name: "measured", colour: "#1c2430", y: spectrumAt(measured, chosen) }, { name: "fitted", colour: "#e8730c", y: fitted(chosen) }];
  find("#fit").replaceChildren(...chart(axis, series, spectral));
}

function addMap(parent, title, colourAt, ...below) {
  const canvas = element("canvas", { width: shownColumns, height: shownRows, tabindex: 0, "aria-label": title });
  const image = new ImageData(shownColumns, shownRows);
  for (let cell = 0; cell < rows * columns; cell++) {
    if (!Number.isNaN(layers.rmse.at(cell))) image.data.set([...colourAt(cell), 255], 4 * cell);
  }
  canvas.getContext("2d").putImageData(image, 0, 0);
  canvas.addEventListener("click", (event) => {
    const box = canvas.getBoundingClientRect(), place = (share, size) => Math.min(Math.max(Math.floor(share * size), 0), size - 1);
    choose(place((event.clientY - box.top) / box.height, shownRows) * shownColumns + place((event.clientX - box.left) / box.width, shownColumns));
  });
  canvas.addEventListener("keydown", (event) => {
    const move = { ArrowLeft: -1, ArrowRight: 1, ArrowUp: -shownColumns, ArrowDown: shownColumns }[event.key];
    if (!move) return;
    event.preventDefault();
    choose(chosen + (move * spectrumStep) / mapStep);
  });
  const frame = element("div", { class: "frame" }, canvas, element("div", { class: "marker" }));
  parent.append(element("figure", {}, element("figcaption", { title }, title), frame, ...below));
}

function addLayer(parent, name, scale) {
  const layer = layers[name];
  layer.titles.forEach((title, k) => {
    const [low, high] = layer.range;
    const bar = element("div", { class: "bar", style: `background:linear-gradient(90deg,${scale.map((c) => `rgb(${c})`)})` });
    const ends = element("div", { class: "ends" }, ...[low, (low + high) / 2, high].map((v) => element("span", {}, short(v))));
    addMap(parent, title, (cell) => shade(scale, (layer.at(cell, k) - low) / (high - low)), bar, ends);
  });
}

function drawMaps() {
  const composite = unpack(data.composite), maps = find("#maps"), errors = find("#uncertainty .maps");
  addMap(maps, "Colour composite", (cell) => [0, 1, 2].map((c) => 255 * composite(3 * cell + c)));
  for (const name of withRole("abundance", "class")) addLayer(maps, name, VIRIDIS);
  for (const name of withRole("unknown", "fit")) addLayer(maps, name, MAGMA);
  for (const name of withRole("error", "flag")) addLayer(errors, name, MAGMA);
  find("#uncertainty").hidden = !errors.children.length;
  find("#hint").textContent = [
    "Click a pixel to see its spectrum and its fractions.",
    data.is_list ? "The pixels are a list, shown here row by row." : "",
    spectrumStep > 1 ? `To keep this file small, a click goes to the nearest pixel on a grid of step ${spectrumStep}.` : "",
  ].join(" ");
}

function drawCharts() {
  const spectra = names.map((name, k) => ({ name, colour: colourOf(k), y: onUsed(data.endmembers[k]) }));
  const bounds = (data.endmembers_interval ?? []).flatMap((pairs, k) =>
    [0, 1].map((end) => ({ colour: colourOf(k), opacity: 0.3, y: onUsed(pairs.map((pair) => pair[end])) })));
  find("#spectra").append(...chart(axis, [...bounds, ...spectra], { ...spectral, width: 520 }));
  const stages = [...new Set(data.history.map((entry) => entry.stage))].map((name, k) => {
    const y = data.history.map((entry) => (entry.stage === name ? Math.log10(entry.objective) : NaN));
    return { name, colour: colourOf(k), dots: true, y };
  });
  const options = { across: "step", up: "objective", width: 340, label: (value) => short(10 ** value) };
  find("#convergence").append(...chart(data.history.map((_, i) => i + 1), stages, options));
}

function writeText() {
  document.title = find("#title").textContent = data.title;
  const size = data.is_list ? data.size[0] : data.size.join(" × ");
  find("#summary").textContent = `${size} pixels, ${usedBands.length} of ${axis.length} bands, ${names.length} endmembers. ${data.message}`;
  find("#reason").textContent = data.reason;
  for (const name of ["warnings", "notes"]) {
    find(`#${name}`).hidden = !data[name].length;
    find(`#${name} ul`).append(...data[name].map((text) => element("li", {}, text)));
  }
  for (const [name, found] of Object.entries(data.evidence)) {
    const cells = (row) => Object.values(row).map((value) => (typeof value === "number" ? short(value) : String(value)));
    const table = element("table", {}, tableRow(Object.keys(found[0]), "th"), ...found.map((row) => tableRow(cells(row))));
    find("#evidence").append(element("section", {}, element("h2", {}, `Choosing the ${name}`), table));
  }
  const stated = Object.entries({ ...settings, torch_mlm: data.version }).filter(([, value]) => value !== null);
  find("#settings").append(...stated.map(([name, value]) => tableRow([name, String(value)])));
}

writeText();
drawMaps();
drawCharts();
choose(Math.floor(rows / 2) * columns + Math.floor(columns / 2));
