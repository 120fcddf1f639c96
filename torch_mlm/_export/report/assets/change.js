// The change from the first frame of a series to a later one: before, after, their difference, and its patches.

const CHANGED_KEY = [{ name: "no", colour: "#dfe3e8" }, { name: "changed", colour: "#c2185b" }];

/** The frame whose change is shown. The first of a series has none, so the last that has stands in. */
const comparedFrame = (frame) => (frame.change ? frame : seriesOf(frame).findLast((other) => other.change));

/** How far the scale reaches to each side. It is the same for every material, so that they can be compared. */
function reachOf(frame) {
  const bands = range(data.layers[MAIN_LAYER].bands.length);
  const sizes = range(frame.cells).flatMap((cell) => bands.map((band) => Math.abs(differenceAt(frame, cell, band))));
  return clamp(Math.ceil(10 * extent(sizes)[1]) / 10, 0.1, 1);
}

function differenceMap(frame, name, band, reach) {
  return {
    title: `${name}: difference`,
    isBlank: (cell) => Number.isNaN(differenceAt(frame, cell, band)),
    channels: (cell) => alongScale(LOSS_TO_GAIN, 0.5 + differenceAt(frame, cell, band) / (2 * reach)),
    text: (cell) => signed(threeDecimals(differenceAt(frame, cell, band))),
    key: colourBar(LOSS_TO_GAIN, [`−${reach} lost`, "0", `gained +${reach}`]),
  };
}

function changedMap(frame) {
  const entry = (cell) => CHANGED_KEY[Math.round(frame.change.changed(cell))];
  return {
    title: "Where it has changed",
    isBlank: (cell) => Number.isNaN(differenceAt(frame, cell, 0)),
    channels: (cell) => channelsOf(entry(cell).colour),
    text: (cell) => entry(cell).name,
    key: [legend(CHANGED_KEY)],
  };
}

/** Each patch's row says what gave way to what, and leads to it. */
function patchRows(frame) {
  const names = data.layers[MAIN_LAYER].bands;
  return frame.change.patches.map(({ cell, pixels, difference }) => {
    const [lost, gained] = extent(difference).map((value) => `${names[difference.indexOf(value)]} ${signed(value.toFixed(2))}`);
    const button = element("button", {}, frame.nameInTile(frame.pixelOf(cell)));
    button.addEventListener("click", () => goTo(frames.indexOf(frame), cell, "#change-maps"));
    return [button, withCommas(pixels), lost, gained];
  });
}

function drawChange(shownFrame) {
  const frame = comparedFrame(shownFrame);
  find("#change").hidden = !frame;
  if (!frame) return find("#change-maps").replaceChildren();
  const first = seriesOf(frame)[0];
  const reach = reachOf(frame);
  const dated = (one, name, band) => mapFigure(one, { ...quantityMap(one, MAIN_LAYER, band), title: `${name}: ${one.label}` });
  const figures = data.layers[MAIN_LAYER].bands.flatMap((name, band) => [
    dated(first, name, band),
    dated(frame, name, band),
    mapFigure(frame, differenceMap(frame, name, band, reach)),
  ]);
  find("#change h2").textContent = data.compared ? "What has changed" : `Change from ${first.label} to ${frame.label}`;
  find("#change-maps").replaceChildren(...figures);
  find("#changed").replaceChildren(mapFigure(frame, changedMap(frame)));
  const rows = patchRows(frame);
  const titles = ["the largest patches", "pixels", "lost most", "gained most"];
  find("#patches").replaceChildren(...(rows.length ? tableRows(titles, rows) : [tableRow(["Nothing stands out."])]));
}

/** The table of `change`, which then leads the page. */
function writeChangeTable() {
  if (!data.compared) return;
  const { rows, notes } = data.compared;
  const hasZones = rows.some((row) => row.zone !== null);
  const cells = rows.map((row) => {
    const area = (value) => areaText(value, row.unit, rows[0].compared_area);
    const place = hasZones ? [row.zone ?? "the scene"] : [];
    if (row.low === null) return [...place, row.name, "", "", area(row.area), "", ""];
    const shares = [row.change, row.low, row.high].map((share) => signed(percent(share)));
    const net = signed(area(row.area));
    return [...place, row.name, area(row.gain_area), area(row.loss_area), net, shares[0], `${shares[1]} to ${shares[2]}`];
  });
  const interval = `${significant(100 * rows[0].confidence)}% interval`;
  const titles = [...(hasZones ? ["zone"] : []), "", "gain", "loss", "net", "of the ground", interval];
  find("#change-table").append(element("table", {}, ...tableRows(titles, cells)));
  find("#change-table").append(...notes.map((note) => element("p", { class: "quiet" }, note)));
  find("#shares").before(find("#all-maps"));
  find("#all-maps .tools").after(find("#change"));
}
