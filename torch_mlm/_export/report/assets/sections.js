// The parts of the page that are no maps: the words, the tables and the charts of what was learned.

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

/** It begins with links to the tiles that it is about. */
function warningItem({ text, tiles }) {
  const links = tiles.flatMap((name, k) => [cubeLink(name), k < tiles.length - 1 ? ", " : ": "]);
  return element("li", {}, ...links, text);
}

function writeWords() {
  document.title = data.title;
  find("#title").textContent = data.title;
  find("#summary").textContent = data.summary;
  find("#verdict").textContent = data.verdict;
  find("#verdict").className = data.tone ?? "";
  find("#physics").textContent = data.physics;
  find("#reason").textContent = data.reason;
  find("#errors-cover").textContent = data.errorsCover;
  find("#back").hidden = !data.isInRun;
  const items = { warnings: data.warnings.map(warningItem), notes: data.notes.map((text) => element("li", {}, text)) };
  for (const [name, own] of Object.entries(items)) {
    find(`#${name}`).hidden = !own.length;
    find(`#${name} ul`).append(...own);
  }
  for (const [key, [word, meaning]] of Object.entries(data.glossary)) {
    find("#glossary dl").append(element("dt", { id: `term-${key}` }, word), element("dd", {}, meaning));
  }
  find("#settings").append(...Object.entries(data.settings).map(([name, value]) => tableRow([name, String(value)])));
}

function shareBar(fraction, fill) {
  const bar = element("rect", { width: fraction ?? 0, height: 1, fill });
  return element("svg", { viewBox: "0 0 1 1", preserveAspectRatio: "none" }, bar);
}

/** The ground that each mineral dominates. */
function dominatedTable({ dominated, unit }) {
  const whole = dominated.reduce((sum, area) => sum + area);
  const rows = data.layers.dominant.legend.map((name, value) => [
    value ? name : term("unclassified", name),
    areaText(dominated[value], unit, whole),
    percent(dominated[value] / whole),
    shareBar(dominated[value] / whole, colourOfMineral(value)),
  ]);
  return element("table", { id: "dominated" }, ...tableRows(["dominant mineral", "ground", "share", ""], [...rows.slice(1), rows[0]]));
}

/** Those of the date that is shown. */
function writeShares(frame) {
  const scene = data.scenes[data.sceneOfFrame[frames.indexOf(frame)]];
  find("#shares h2").textContent = scene.label ? `Share of the scene: ${scene.label}` : "Share of the scene";
  find("#shares-doubt").hidden = !scene.unexplained;
  find("#shares-doubt").textContent = `The ${percent(scene.unexplained)} of the ground that is unexplained is left out.`;
  const tables = Object.entries(scene.shares).map(([subject, shares]) => {
    const colours = subject === "class" ? MAIN_COLOURS : data.shown.map(colourOfMaterial);
    const rows = shares.map(([name, share], place) => [name, percent(share), shareBar(share, colours[place] ?? OTHER_COLOUR)]);
    return element("table", {}, ...tableRows([subject, "share", ""], rows));
  });
  find("#shares .columns").replaceChildren(...(data.minerals ? [dominatedTable(scene)] : []), ...tables, ...sceneSeries(frame));
}

/** Where all the frames show the same ground, how its shares change from one to the next. */
function sceneSeries(frame) {
  if (frames.length === 1 || seriesOf(frames[0]).length < frames.length) return [];
  const lines = data.layers[MAIN_LAYER].bands.map((name, band) => ({
    name,
    colour: MAIN_COLOURS[band],
    y: data.sceneOfFrame.map((scene) => data.scenes[scene].main[band] ?? NaN),
  }));
  const chart = seriesChart(frames, lines, { height: 170 });
  chart.mark(chart.across.values[frames.indexOf(frame)]);
  return [element("figure", {}, ...chart.withLegend())];
}

function writeCubes() {
  if (data.cubes.length === 1) return;
  const areDated = data.cubes.some((cube) => cube.date);
  const rows = data.cubes.map((cube) => [
    cubeLink(cube.name),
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
    colour: colourOfMaterial(row),
    dashed: place >= SOLID_LINES,
    y: onUsedBands(data.endmembers[place]),
  }));
}

function drawEndmembers() {
  const bounds = (data.endmemberIntervals ?? []).flatMap((intervals, place) =>
    [0, 1].map((end) => ({ colour: colourOfMaterial(data.shown[place]), opacity: 0.3, y: onUsedBands(intervals.map((one) => one[end])) })));
  const before = (data.endmembersBefore ?? []).map((spectrum, place) =>
    ({ colour: colourOfMaterial(data.shown[place]), opacity: 0.6, dashed: true, y: onUsedBands(spectrum) }));
  const chart = spectraChart(data.wavelengths, [...bounds, ...before, ...endmemberLines()], { width: 520 });
  find("#spectra").append(...chart.withLegend());
  if (before.length) {
    find("#spectra").append(element("p", { class: "quiet" }, "The faint, dashed lines are the spectra before adapt."));
  }
}

/** The mean spectrum of the largest patch, or of scattered pixels, in front of the endmembers that fail to make it. */
function drawUnexplained() {
  const { patch, all } = data.unexplained ?? {};
  if (!patch && !all) return;
  const lines = endmemberLines().map((line) => ({ ...line, opacity: 0.45 }));
  if (patch) {
    const { pixels, top, bottom, left, right, spectrum } = patch;
    find("#patch-place").textContent =
      `It has ${withCommas(pixels)} pixels, within rows ${top} to ${bottom} and columns ${left} to ${right}.`;
    lines.push({ name: "the patch", colour: "#000000", width: 2.5, y: onUsedBands(spectrum) });
  } else {
    find("#patch h2").textContent = "Unexplained pixels";
    find("#patch-place").textContent = `There are ${withCommas(all.pixels)}, and they form no patch.`;
    lines.push({ name: "their mean", colour: "#000000", width: 2.5, y: onUsedBands(all.mean_spectrum) });
  }
  if (all) lines.push({ name: "the worst pixel", colour: "#c2185b", dashed: true, y: onUsedBands(all.worst_spectrum) });
  find("#show-patch").hidden = !patch;
  find("#show-worst").hidden = !all;
  find("#patch-spectrum").append(...spectraChart(data.wavelengths, lines, { width: 520 }).withLegend());
  find("#patch").hidden = false;
}

function stageChart(stage, height) {
  const steps = data.history.flatMap((entry, i) => (entry.stage === stage ? [i + 1] : []));
  const objectives = steps.map((step) => data.history[step - 1].objective);
  const [least, greatest] = extent(objectives);
  const isLogarithmic = least > 0 && greatest > 10 * least;
  const line = { name: stage, colour: LINE_COLOUR, y: isLogarithmic ? objectives.map(Math.log10) : objectives };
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
  writeChangeTable();
  writeCubes();
  drawUnexplained();
  drawEndmembers();
  drawConvergence();
  writeEvidence();
}
