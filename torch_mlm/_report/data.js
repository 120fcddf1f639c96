// The data that page.py embeds.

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

const withRole = (...roles) => Object.keys(layers).filter((name) => roles.includes(layers[name].role));

// A stored spectrum of the cell, on all bands.
function spectrumAt(read, cell) {
  const ratio = spectrumStep / mapStep, spectrum = axis.map(() => NaN);
  const first = ((Math.floor(cell / columns) / ratio) * Math.ceil(columns / ratio) + (cell % columns) / ratio) * usedBands.length;
  usedBands.forEach((j, i) => (spectrum[j] = read(first + i)));
  return spectrum;
}

const fitted = (cell) => spectrumAt((i) => measured(i) - residual(i) * reach(Math.floor(i / usedBands.length)), cell);
