// The panel of the chosen pixel: its fractions, their series over the dates, and its spectrum.

const HAS_INTERVALS = Object.values(data.layers).some((layer) => layer.role === "interval");
const SHOWS_FEATURES = data.layers.dominant?.role === "mineral";
const RUNNER_UP_COLOURS = ["#1f77b4", "#12a5b5", "#1b2a6b"]; // No mineral has these.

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
  return [low === "NaN" ? "not measured" : `${low}–${high}`];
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
  return tableRows(["mineral", ""], [[mineral === "unclassified" ? term(mineral, mineral) : mineral, "dominant"], ...others]);
}

function changeRows(frame, cell) {
  if (!frame.change || Number.isNaN(differenceAt(frame, cell, 0))) return [];
  const rows = data.layers[MAIN_LAYER].bands.map((name, band) => [name, signed(threeDecimals(differenceAt(frame, cell, band)))]);
  return tableRows([`since ${seriesOf(frame)[0].label}`, frame.change.changed(cell) > 0.5 ? "changed" : "no change"], rows);
}

function showFractions(frame, cell) {
  const parts = [mineralRows, classRows, materialRows, fitRows];
  const rows = frame.isMasked(cell) ? [] : parts.flatMap((part) => part(frame, cell));
  find("#fractions").replaceChildren(...rows);
  find("#differences").replaceChildren(...changeRows(frame, cell));
}

function showSeries(frame, cell) {
  const series = seriesOf(frame);
  if (series.length === 1) return find("#series").replaceChildren();
  const lines = data.layers[MAIN_LAYER].bands.map((name, band) => ({
    name,
    colour: MAIN_COLOURS[band],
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

/** The upper convex hull of a spectrum, at these bands, which rise in wavelength. */
function continuumOf(spectrum, bands, nm) {
  const slope = (from, to) => (spectrum[to] - spectrum[from]) / (nm[to] - nm[from]);
  const corners = [];
  for (const band of bands) {
    while (corners.length > 1 && slope(corners.at(-2), corners.at(-1)) <= slope(corners.at(-2), band)) corners.pop();
    corners.push(band);
  }
  return bands.map((band) => {
    const next = Math.max(corners.findIndex((corner) => nm[corner] >= nm[band]), 1);
    const [from, to] = corners.slice(next - 1);
    return spectrum[from] + slope(from, to) * (nm[band] - nm[from]);
  });
}

/** The dominant mineral's spectrum and its runners-up's, by name. Without a selection, those are the other minerals. */
function candidatesAt(frame, cell) {
  const number = Math.round(frame.value("dominant", cell)) - 1;
  if (number < 0) return [];
  const all = data.minerals.spectra.map((spectrum, k) => [data.layers.dominant.legend[k + 1], spectrum]);
  const others = data.minerals.runnersUp[number].length ? data.minerals.runnersUp[number] : all.filter((_, k) => k !== number);
  const lines = others.slice(0, RUNNER_UP_COLOURS.length).map(([name, y], k) =>
    ({ name, y, colour: RUNNER_UP_COLOURS[k], dashed: true, width: 1 }));
  return [{ name: all[number][0], y: all[number][1], colour: colourOfMineral(number + 1) }, ...lines];
}

/** A pixel's absorptions, and the library's at the same depth, over the used bands. */
function absorptionChart(frame, cell, kept, lines) {
  const nm = kept.tile.wavelengths;
  const bands = [...kept.tile.usedBands].sort((one, other) => nm[one] - nm[other]);
  const removed = (spectrum, continuum) => bands.map((band, i) => spectrum[band] / continuum[i]);
  const own = lines.map((line) => line.y.map((value, band) => value / data.minerals.sharedPattern[band]));
  const continuum = continuumOf(own[1], bands, nm);
  const ofPixel = lines.map((line, k) => ({ ...line, y: removed(own[k], continuum) }));
  const depthOf = (y) => 1 - Math.min(...y);
  const ofLibrary = candidatesAt(frame, cell).map((line) => {
    const y = removed(line.y, continuumOf(line.y, bands, nm));
    const scale = depthOf(ofPixel[1].y) / (depthOf(y) || 1);
    return { ...line, y: y.map((value) => 1 - scale * (1 - value)) };
  });
  const scaled = ofLibrary.length ? " The library's spectra are scaled to this pixel's depth, and the dashed ones are the runners-up." : "";
  find("#spectrum-note").append(` The continuum is removed.${scaled}`);
  return spectraChart(bands.map((band) => nm[band]), [...ofPixel, ...ofLibrary], {}, "over the continuum");
}

function showSpectrum(frame, cell) {
  const pixel = frame.pixelOf(cell);
  const kept = frame.isMasked(cell) ? undefined : pixel.tile.nearestKept(pixel);
  find("#spectrum-note").textContent = spectrumNote(frame, cell, pixel, kept);
  if (!kept) return find("#fit").replaceChildren();
  const { measured, fitted } = kept.tile.spectraOf(kept);
  const lines = [
    { name: "measured", colour: "#9aa3af", width: 3, y: measured },
    { name: "fitted", colour: "#000000", y: fitted },
  ];
  const chart = SHOWS_FEATURES ? absorptionChart(frame, cell, kept, lines) : spectraChart(kept.tile.wavelengths, lines);
  find("#fit").replaceChildren(...chart.withLegend());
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
