// The data that page.py embeds, and the frames that hold the maps.
// A frame is one picture of the ground. Its cells are numbered row by row, and each shows one pixel of one tile.

const data = JSON.parse(find("#data").textContent);
const DIGIT_VALUES = Object.fromEntries([...data.digits].map((digit, value) => [digit, value]));

/** The function from an index to that value of an array which spectra.py wrote as digits. */
function unpack({ low, step, digits, text }) {
  const base = data.digits.length;
  const missing = base ** digits - 1;
  return (index) => {
    let number = 0;
    for (let place = digits - 1; place >= 0; place--) {
      number = base * number + DIGIT_VALUES[text[digits * index + place]];
    }
    return number === missing ? NaN : low + number * step;
  };
}

/** One cube in a frame. It keeps the spectra of every few of its rows and columns. */
class Tile {
  constructor({ spectra, ...fields }) {
    Object.assign(this, fields);
    this.spectrumStep = spectra.step;
    this.measured = unpack(spectra.measured);
    this.relativeResidual = unpack(spectra.relativeResidual);
    this.largestResidual = unpack(spectra.largestResidual);
    this.usedBands = range(this.bandsUsed.length).filter((band) => this.bandsUsed[band]);
  }

  /** The number of a kept pixel among the kept ones. */
  keptIndex({ row, column }) {
    const keptColumns = Math.ceil(this.columns / this.spectrumStep);
    return (row / this.spectrumStep) * keptColumns + column / this.spectrumStep;
  }

  /** The nearest of the kept pixels around this one that is not masked, if there is one. */
  nearestKept({ row, column }) {
    const step = this.spectrumStep;
    const around = (position, size) =>
      [Math.floor, Math.ceil].map((round) => step * round(position / step)).filter((kept) => kept < size);
    const corners = around(row, this.rows).flatMap((keptRow) =>
      around(column, this.columns).map((keptColumn) => ({ tile: this, row: keptRow, column: keptColumn })));
    const usable = corners.filter((pixel) => !Number.isNaN(this.largestResidual(this.keptIndex(pixel))));
    return nearest(usable, (pixel) => Math.hypot(pixel.row - row, pixel.column - column));
  }

  /** The measured and the fitted spectrum of a kept pixel, with NaN in the unused bands. */
  spectraOf(pixel) {
    const index = this.keptIndex(pixel);
    const measured = this.bandsUsed.map(() => NaN);
    const fitted = [...measured];
    this.usedBands.forEach((band, place) => {
      const at = index * this.usedBands.length + place;
      measured[band] = this.measured(at);
      fitted[band] = measured[band] - this.relativeResidual(at) * this.largestResidual(index);
    });
    return { measured, fitted };
  }
}

class Frame {
  constructor({ layers, composite, tileNumbers, tiles, change, ...fields }) {
    Object.assign(this, fields);
    this.packed = layers;
    this.layers = Object.fromEntries(Object.entries(layers).map(([name, packed]) => [name, unpack(packed)]));
    this.composite = unpack(composite);
    this.tileNumbers = unpack(tileNumbers);
    this.tiles = tiles.map((tile) => new Tile(tile));
    this.change = change && { ...change, difference: unpack(change.difference), changed: unpack(change.changed) };
    this.cells = this.rows * this.columns;
    // The size on the screen. A list of pixels is one column, which is wrapped into a square.
    this.width = this.isList ? Math.ceil(Math.sqrt(this.cells)) : this.columns;
    this.height = Math.ceil(this.cells / this.width);
  }

  value(layerName, cell, band = 0) {
    return this.layers[layerName](cell * data.layers[layerName].bands.length + band);
  }

  isMasked(cell) {
    return Number.isNaN(this.value("rmse", cell));
  }

  /** The tile, row and column that a cell shows, as shown.py chose them. It is undefined between tiles. */
  pixelOf(cell) {
    const tile = this.tiles[Math.round(this.tileNumbers(cell))];
    if (!tile) return undefined;
    const own = (position, start, length, pixels) =>
      Math.min(Math.floor(((position * this.step + 0.5 - start) * pixels) / length), pixels - 1);
    const row = own(Math.floor(cell / this.columns), tile.top, tile.height, tile.rows);
    const column = own(cell % this.columns, tile.left, tile.width, tile.columns);
    return { tile, row, column };
  }

  /** The cell that is nearest to a pixel of a frame that is a single tile. */
  cellNear(row, column) {
    const along = (position, size) => Math.min(Math.round(position / this.step), size - 1);
    return along(row, this.rows) * this.columns + along(column, this.columns);
  }

  /** A pixel's name within its tile. */
  nameInTile({ tile, row, column }) {
    if (this.isList) return tile.pixelNames?.[row] ?? `Pixel ${row}`;
    return `Row ${row}, column ${column}`;
  }

  nameOf(cell) {
    const pixel = this.pixelOf(cell);
    if (!pixel) return "Between the tiles";
    const cube = this.tiles.length > 1 ? pixel.tile.name : this.label;
    return cube ? `${cube}: ${this.nameInTile(pixel)}` : this.nameInTile(pixel);
  }
}

const frames = data.frames.map((frame) => new Frame(frame));

/** The frames that show the same ground as this one, itself among them. */
const seriesOf = (frame) => frames.filter((other) => other.grid === frame.grid);

/** The layer by which a scene is summed up: its classes if it has some, and otherwise its materials. */
const MAIN_LAYER = data.layers.class_abundances ? "class_abundances" : "abundances";

/** A later frame's difference from the first, in a band of the main layer. */
const differenceAt = (frame, cell, band) => frame.change.difference(cell * data.layers[MAIN_LAYER].bands.length + band);

/** A material's colour, by its row among all the spectra. Those that are not shown share one. */
const colourOfMaterial = (row) => (data.shown.includes(row) ? data.colours[row] : OTHER_COLOUR);

/** The colours of the bands of the main layer. */
const MAIN_COLOURS = data.layers.class_abundances
  ? data.shownClasses.map((row) => data.classColours[row])
  : data.shown.map(colourOfMaterial);

/** The colour of a value of the map of minerals, in which 0 is unclassified. */
const colourOfMineral = (value) => (value ? data.classColours[value - 1] : OTHER_COLOUR);

/** A link to a cube's own report. */
const cubeLink = (name) => element("a", { href: `./${encodeURIComponent(name)}/report.html` }, name);

/** A text that leads to its meaning, if the glossary has one under this key. */
function term(key, text) {
  const entry = data.glossary[key];
  if (!entry) return text;
  const [, meaning] = entry;
  return element("a", { class: "term", href: `#term-${key}`, title: meaning }, text);
}
