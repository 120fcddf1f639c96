// The panel of the chosen pixel: its fractions, their series over the dates, and its spectrum.

const HAS_INTERVALS = Object.values(data.layers).some((layer) => layer.role === "interval");
const SHOWS_FEATURES = data.layers.dominant?.role === "mineral";

/** The heading of a part of the table. Its third column is there only if the result has intervals. */
function headings(subject, quantity, ...rest) {
  const interval = HAS_INTERVALS ? [term("interval", `${significant(100 * data.settings.confidence)}% interval`)] : [];
  return [subject, quantity, ...interval, ...rest];
}

/** The cell for the interval of a layer's band, as a list that is empty if the table has no such column. */
function intervalCells(frame, cell, layerName, band) {
  if (!HAS_INTERVALS) return [];
  const intervals = `${layerName}_interval`;
  if (!data.layers[intervals] || band < 0) return [""];
  const [low, high] = [0, 1].map((end) => threeDecimals(frame.value(intervals, cell, 2 * band + end)));
  return [`${low}–${high}`];
}

/** The materials to list, by their rows: all of a few, or the pixel's own most abundant of many. */
function listedMaterials(frame, cell) {
  if (!data.layers.leading_rows) {
    return data.shown.map((row, band) => ({ row, abundance: frame.value("abundances", cell, band) }));
  }
  const leading = data.layers.leading_rows.bands.map((_, rank) => ({
    row: Math.round(frame.value("leading_rows", cell, rank)),
    abundance: frame.value("leading_abundances", cell, rank),
  }));
  return leading.filter(({ abundance }) => Number(threeDecimals(abundance)) > 0);
}

function materialRows(frame, cell) {
  const rows = listedMaterials(frame, cell).map(({ row, abundance }) => {
    const band = data.shown.indexOf(row); // Only the shown materials have intervals and shares in the page.
    return [
      [swatch(colourOfMaterial(row)), data.names[row]],
      threeDecimals(abundance),
      ...intervalCells(frame, cell, "abundances", band),
      band < 0 ? "" : threeDecimals(frame.value("shares", cell, band)),
    ];
  });
  const subject = data.layers.leading_rows ? "leading material" : "material";
  return tableRows(headings(subject, term("abundances", "abundance"), term("shares", "share of light")), rows);
}

/** A row for each band of a layer. */
function bandRows(frame, cell, layerName, labels) {
  return labels.map((label, band) => [
    label,
    threeDecimals(frame.value(layerName, cell, band)),
    ...intervalCells(frame, cell, layerName, band),
  ]);
}

function classRows(frame, cell) {
  if (!data.layers.class_abundances) return [];
  const rows = bandRows(frame, cell, "class_abundances", data.layers.class_abundances.bands);
  return tableRows(headings(term("class_abundances", "class"), "fraction"), rows);
}

function fitRows(frame, cell) {
  const rows = Object.entries(data.layers)
    .filter(([, layer]) => layer.role === "unknown")
    .flatMap(([name, layer]) => bandRows(frame, cell, name, layer.titles.map((title) => term(name, title))));
  rows.push([term("rmse", "RMSE"), significant(frame.value("rmse", cell))]);
  return tableRows(headings("fit", "value"), rows);
}

function mineralRows(frame, cell) {
  if (!SHOWS_FEATURES) return [];
  const mineral = data.layers.dominant.legend[Math.round(frame.value("dominant", cell))];
  const runnersUp = data.evidence.minerals?.find((row) => row.mineral === mineral)?.["runners-up"];
  const others = (runnersUp ? runnersUp.split(", ") : []).map((name) => [name, "runner-up"]);
  return tableRows(["mineral", ""], [[mineral, "dominant"], ...others]);
}

function showFractions(frame, cell) {
  const parts = [mineralRows, classRows, materialRows, fitRows];
  const rows = frame.isMasked(cell) ? [] : parts.flatMap((part) => part(frame, cell));
  find("#fractions").replaceChildren(...rows);
}

function showSeries(frame, cell) {
  const series = seriesOf(frame);
  if (series.length === 1) return find("#series").replaceChildren();
  const lines = data.layers[MAIN_LAYER].bands.map((name, band) => ({
    name,
    colour: colourAt(band),
    y: series.map((one) => one.value(MAIN_LAYER, cell, band)),
  }));
  const chart = seriesChart(series, lines, { height: 190 });
  chart.mark(chart.across.values[series.indexOf(frame)]);
  find("#series").replaceChildren(element("h3", {}, "This pixel's series"), ...chart.withLegend());
}

/** What to say above the spectrum. A large scene keeps only some, so it may be a neighbour's. */
function spectrumNote(frame, cell, pixel, kept) {
  if (!pixel) return "No cube covers this place.";
  if (frame.isMasked(cell)) return "This pixel is masked.";
  if (!kept) return "To stay small, this report keeps no spectrum from here.";
  if (kept.row === pixel.row && kept.column === pixel.column) return "";
  return `The numbers above are this pixel's. The spectrum is the nearest one that the report keeps: ${
    frame.nameInTile(kept)}.`;
}

/** A kept pixel's spectra in the used bands, both divided by the upper convex hull of the fitted one. */
function withoutContinuum(kept) {
  const { measured, fitted } = kept.tile.spectraOf(kept);
  const nm = kept.tile.wavelengths;
  const bands = [...kept.tile.usedBands].sort((one, other) => nm[one] - nm[other]);
  const slope = (from, to) => (fitted[to] - fitted[from]) / (nm[to] - nm[from]);
  const corners = [];
  for (const band of bands) {
    while (corners.length > 1 && slope(corners.at(-2), corners.at(-1)) <= slope(corners.at(-2), band)) corners.pop();
    corners.push(band);
  }
  function hullAt(band) {
    const next = Math.max(corners.findIndex((corner) => nm[corner] >= nm[band]), 1);
    const [from, to] = corners.slice(next - 1);
    return fitted[from] + slope(from, to) * (nm[band] - nm[from]);
  }
  const removed = (spectrum) => bands.map((band) => spectrum[band] / hullAt(band));
  return { measured: removed(measured), fitted: removed(fitted), wavelengths: bands.map((band) => nm[band]) };
}

function showSpectrum(frame, cell) {
  const pixel = frame.pixelOf(cell);
  const kept = frame.isMasked(cell) ? undefined : pixel.tile.nearestKept(pixel);
  find("#spectrum-note").textContent = spectrumNote(frame, cell, pixel, kept);
  if (!kept) return find("#fit").replaceChildren();
  const { measured, fitted, wavelengths = kept.tile.wavelengths } =
    SHOWS_FEATURES ? withoutContinuum(kept) : kept.tile.spectraOf(kept);
  if (SHOWS_FEATURES) find("#spectrum-note").append(" The continuum is removed.");
  const lines = [
    { name: "measured", colour: "#9aa3af", width: 3, y: measured },
    { name: "fitted", colour: "#000000", y: fitted },
  ];
  find("#fit").replaceChildren(...spectraChart(wavelengths, lines).withLegend());
}

function showPixel(frame, cell) {
  find("#position").textContent = frame.nameOf(cell);
  find("#doubt").hidden = !(data.layers.unexplained && frame.value("unexplained", cell) > 0.5);
  showFractions(frame, cell);
  showSeries(frame, cell);
  showSpectrum(frame, cell);
}

// On a wide screen the panel is always there, and these two change nothing.
const openPanel = () => find("#panel").classList.add("open");
const closePanel = () => find("#panel").classList.remove("open");
