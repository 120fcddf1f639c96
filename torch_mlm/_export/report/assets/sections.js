// The parts of the page that are written once: the words, the tables and the charts of what was learned.

const STAGE_TITLES = {
  hull: "Fitting the space that the pixels span",
  refit: "Fitting it again, with the darker pixels",
  polish: "Fitting it again, with more pixels",
  simplex: "Enclosing the pixels",
  archetypes: "Averaging typical pixels",
  pure: "Picking the purest pixels",
  pixels: "Fitting each pixel",
  sweep: "The paper's descent",
  cover: "Learning from simulated mixtures",
  adapt: "Adapting the spectra to the scene",
};
const FINDER_WORDS = {
  pure: "the purest pixels",
  simplex: "corners that enclose the pixels",
  archetypes: "averages of typical pixels",
};
const EVIDENCE_HEADINGS = {
  count: { title: "How many materials", about: "What each number of materials leaves of the pixels." },
  finder: {
    title: "Where the spectra come from",
    about: "Each way of finding them was tried, and the lowest score wins.",
  },
  model: {
    title: "Which mixing model",
    about: "A model is a way in which the materials' light mixes. The closer and simpler its fit, the more it counts.",
  },
  minerals: {
    title: "Which minerals",
    about: "The support is the variation that a mineral accounts for, over the noise's. Its runners-up look most like it.",
  },
  adapt: {
    title: "How the spectra were adapted",
    about: "A measured spectrum has lost light to bounces of its own, so the material itself is often brighter.",
  },
};
const SOLID_LINES = 10; // Further spectra are dashed, because their colours are less distinct.

const onUsedBands = (spectrum) => spectrum.map((value, band) => (data.bandsUsed[band] ? value : NaN));

function writeWords() {
  document.title = data.title;
  find("#title").textContent = data.title;
  find("#summary").textContent = data.summary;
  find("#verdict").textContent = data.verdict;
  find("#verdict").className = data.tone ?? "";
  find("#physics").textContent = data.physics;
  find("#reason").textContent = data.reason;
  find("#errors-cover").textContent = data.errorsCover;
  for (const name of ["warnings", "notes"]) {
    find(`#${name}`).hidden = !data[name].length;
    find(`#${name} ul`).append(...data[name].map((text) => element("li", {}, text)));
  }
  for (const [key, [word, meaning]] of Object.entries(data.glossary)) {
    find("#glossary dl").append(element("dt", { id: `term-${key}` }, word), element("dd", {}, meaning));
  }
  find("#settings").append(...Object.entries(data.settings).map(([name, value]) => tableRow([name, String(value)])));
}

function shareBar(fraction, fill) {
  const bar = element("rect", { width: fraction, height: 1, fill });
  return element("svg", { viewBox: "0 0 1 1", preserveAspectRatio: "none" }, bar);
}

function writeShares() {
  find("#shares-doubt").hidden = data.tone !== "poor";
  for (const [subject, shares] of Object.entries(data.shares)) {
    const rows = shares.map(([name, share], place) => [name, percent(share), shareBar(share, colourAt(place))]);
    find("#shares .columns").append(element("table", {}, ...tableRows([subject, "share", ""], rows)));
  }
}

/** Where all the frames show the same ground, how its shares change from one to the next. */
function drawSceneSeries() {
  if (frames.length === 1 || seriesOf(frames[0]).length < frames.length) return;
  const lines = data.layers[MAIN_LAYER].bands.map((name, band) => ({
    name,
    colour: colourAt(band),
    y: data.frameShares.map((shares) => shares[band]),
  }));
  find("#shares .columns").append(element("figure", {}, ...seriesChart(frames, lines, { height: 170 }).withLegend()));
}

function writeCubes() {
  if (data.cubes.length === 1) return;
  const areDated = data.cubes.some((cube) => cube.date);
  const rows = data.cubes.map((cube) => [
    element("a", { href: `./${encodeURIComponent(cube.name)}/report.html` }, cube.name),
    ...(areDated ? [cube.date ?? ""] : []),
    element("span", { class: cube.tone }, cube.quality),
    ...cube.shares.map(percent),
  ]);
  const titles = ["cube", ...(areDated ? ["date"] : []), "fit", ...data.layers[MAIN_LAYER].bands];
  find("#cubes table").append(...tableRows(titles, rows));
  find("#cubes").hidden = false;
}

function endmemberLines() {
  return data.shown.map((row, place) => ({
    name: data.names[row],
    colour: colourAt(place),
    dashed: place >= SOLID_LINES,
    y: onUsedBands(data.endmembers[place]),
  }));
}

function drawEndmembers() {
  const bounds = (data.endmemberIntervals ?? []).flatMap((intervals, place) =>
    [0, 1].map((end) => ({ colour: colourAt(place), opacity: 0.3, y: onUsedBands(intervals.map((one) => one[end])) })));
  const before = (data.endmembersBefore ?? []).map((spectrum, place) =>
    ({ colour: colourAt(place), opacity: 0.6, dashed: true, y: onUsedBands(spectrum) }));
  const chart = spectraChart(data.wavelengths, [...bounds, ...before, ...endmemberLines()], { width: 520 });
  find("#spectra").append(...chart.withLegend());
  if (before.length) {
    find("#spectra").append(element("p", { class: "quiet" }, "The faint, dashed lines are the spectra before adapt."));
  }
}

/** The patch's mean spectrum, in front of the endmembers that fail to make it. */
function drawPatch() {
  if (!data.patch) return;
  const { pixels, top, bottom, left, right, spectrum } = data.patch;
  find("#patch-place").textContent =
    `It has ${pixels.toLocaleString("en")} pixels, within rows ${top} to ${bottom} and columns ${left} to ${right}.`;
  const lines = endmemberLines().map((line) => ({ ...line, opacity: 0.45 }));
  lines.push({ name: "the patch", colour: "#000000", width: 2.5, y: onUsedBands(spectrum) });
  find("#patch-spectrum").append(...spectraChart(data.wavelengths, lines, { width: 520 }).withLegend());
  find("#patch").hidden = false;
}

function stageChart(stage, height) {
  const steps = data.history.flatMap((entry, i) => (entry.stage === stage ? [i + 1] : []));
  const objectives = steps.map((step) => data.history[step - 1].objective);
  const [least, greatest] = extent(objectives);
  const isLogarithmic = least > 0 && greatest > 10 * least;
  const line = { name: stage, colour: colourAt(0), y: isLogarithmic ? objectives.map(Math.log10) : objectives };
  const up = { title: "objective", label: (value) => significant(isLogarithmic ? 10 ** value : value, 4) };
  return new Chart({ values: steps, title: "step" }, up, [line], { width: 340, height });
}

function drawConvergence() {
  find("#stages").hidden = data.history.length < 2;
  const stages = [...new Set(data.history.map((entry) => entry.stage))];
  for (const stage of stages) {
    const chart = stageChart(stage, stages.length > 1 ? 130 : 220);
    find("#convergence").append(element("figure", {}, element("h3", {}, STAGE_TITLES[stage] ?? stage), chart.svg));
  }
}

function evidenceText(table, value) {
  if (value === null) return "–";
  if (typeof value === "number") return significant(value);
  if (typeof value === "boolean") return value ? "yes" : "no";
  if (table === "finder" && FINDER_WORDS[value]) return `${FINDER_WORDS[value]} (${value})`;
  return String(value);
}

function writeEvidence() {
  for (const [name, entries] of Object.entries(data.evidence)) {
    if (!entries.length) continue;
    const { title, about } = EVIDENCE_HEADINGS[name] ?? { title: name, about: "" };
    const rows = entries.map((entry) => Object.values(entry).map((value) => evidenceText(name, value)));
    const table = element("table", {}, ...tableRows(Object.keys(entries[0]), rows));
    const heading = [element("h2", {}, title), element("p", { class: "quiet" }, about)];
    find("#evidence").append(element("section", {}, ...heading, table));
  }
}

function writeSections() {
  writeWords();
  writeShares();
  drawSceneSeries();
  writeCubes();
  drawPatch();
  drawEndmembers();
  drawConvergence();
  writeEvidence();
}
