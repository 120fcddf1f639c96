// The words, the charts and the chosen pixel's panel.

const STAGES = {
  hull: "Fitting the space that the pixels span", refit: "Fitting it again, with the darker pixels",
  polish: "Fitting it again, with more pixels", simplex: "Enclosing the pixels", archetypes: "Averaging typical pixels",
  pure: "Picking the purest pixels", pixels: "Fitting each pixel", sweep: "The paper's descent", cover: "Learning from simulated mixtures",
};
const FINDERS = { pure: "the purest pixels", simplex: "corners that enclose the pixels", archetypes: "averages of typical pixels" };
const EVIDENCE = {
  count: ["How many materials", "What each number of materials leaves of the pixels."],
  finder: ["Where the spectra come from", "Each way of finding them was tried, and the lowest score wins."],
  model: ["Which mixing model", "The simplest is taken that fits about as well as the best, whose score is 0."],
};

function fractions(cell) {
  const fixed = (name, band) => layers[name].at(cell, band).toFixed(3).replace("-0.000", "0.000");
  const level = layers.abundances_interval ? [`${short(100 * settings.confidence)}% interval`] : [];
  const interval = (name, k) => level.map(() => (layers[name] && k >= 0 ? `${fixed(name, 2 * k)}–${fixed(name, 2 * k + 1)}` : ""));
  const group = (titles, found) => (found.length ? [tableRow(titles, "th"), ...found.map((cells) => tableRow(cells))] : []);
  let listed = data.shown.map((k, j) => [k, j, fixed("abundances", j)]);
  if (layers.leading) {
    const count = layers.leading.bands.length / 2, at = (i) => Math.round(layers.leading.at(cell, i) * names.length);
    listed = Array.from({ length: count }, (_, i) => [at(i), data.shown.indexOf(at(i)), fixed("leading", count + i)]).filter((row) => row[2] > 0);
  }
  const materials = listed.map(([k, j, value]) => [[swatch(j < 0 ? OTHER : colourOf(j)), names[k]], value, ...interval("abundances_interval", j), j < 0 ? "" : fixed("shares", j)]);
  const classes = (layers.class_abundances?.bands ?? []).map((name, k) => [name, fixed("class_abundances", k), ...interval("class_abundances_interval", k)]);
  const unknowns = withRole("unknown").flatMap((name) => layers[name].titles.map((title, k) => [title, fixed(name, k), ...interval(`${name}_interval`, k)]));
  const parts = [group([layers.leading ? "leading material" : "material", "abundance", ...level, "share of light"], materials), group(["class", "fraction", ...level], classes)];
  return [...(layers.leading ? parts.reverse() : parts).flat(), ...group(["fit", "value", ...level], [...unknowns, ["RMSE", short(layers.rmse.at(cell))]])];
}

function showPixel(cell) {
  const masked = Number.isNaN(layers.rmse.at(cell));
  find("#position").textContent = placeName(cell);
  find("#doubt").hidden = !(layers.unexplained?.at(cell) > 0.5);
  find("#fractions").replaceChildren(...(masked ? [] : fractions(cell)));
  if (masked) return find("#fit").replaceChildren("This pixel is masked.");
  const series = [{ name: "measured", colour: "#9aa3af", width: 3, y: spectrumAt(measured, cell) }, { name: "fitted", colour: "#000000", y: fitted(cell) }];
  find("#fit").replaceChildren(...chart(axis, series, spectral));
}

function drawCharts() {
  const spectra = data.shown.map((k, j) => ({ name: names[k], colour: colourOf(j), dashed: j >= 10, y: onUsed(data.endmembers[j]) }));
  const bounds = (data.endmembers_interval ?? []).flatMap((pairs, j) =>
    [0, 1].map((end) => ({ colour: colourOf(j), opacity: 0.3, y: onUsed(pairs.map((pair) => pair[end])) })));
  find("#spectra").append(...chart(axis, [...bounds, ...spectra], { ...spectral, width: 520 }));
  const stages = [...new Set(data.history.map((entry) => entry.stage))];
  for (const stage of stages) {
    const steps = data.history.flatMap((entry, i) => (entry.stage === stage ? [i + 1] : []));
    const y = steps.map((step) => data.history[step - 1].objective), [low, high] = span(y, 0), logged = high > 10 * low && low > 0;
    const options = { across: "step", up: "objective", width: 340, height: stages.length > 1 ? 120 : 220, label: (value) => short(logged ? 10 ** value : value, 4) };
    const [drawing] = chart(steps, [{ name: stage, colour: colourOf(0), dots: true, y: logged ? y.map(Math.log10) : y }], options);
    find("#convergence").append(element("figure", {}, element("h3", {}, STAGES[stage] ?? stage), drawing));
  }
}

function writeText() {
  document.title = find("#title").textContent = data.title;
  const size = data.is_list ? data.size[0] : data.size.join(" × ");
  find("#verdict").textContent = data.verdict;
  find("#summary").textContent = `${size} pixels, ${usedBands.length} of ${axis.length} bands, ${names.length} endmembers, ${data.model} model. ${data.message}`;
  find("#reason").textContent = data.reason;
  find("#left-out").textContent = data.kind === "classes"
    ? "It includes the variety of the library's spectra within each class, but not materials that the library lacks."
    : data.calibrated
      ? "It includes the calibration's own error, but not samples that differ from its mixtures, as in grain size."
      : "It covers the noise, and the error of learned spectra. It leaves out a wrong model, a missing material, errors in given spectra and variation within a material, which are often larger in real scenes.";
  for (const name of ["warnings", "notes"]) {
    find(`#${name}`).hidden = !data[name].length;
    find(`#${name} ul`).append(...data[name].map((text) => element("li", {}, text)));
  }
  for (const [name, found] of Object.entries(data.evidence).filter(([, rows]) => rows.length)) {
    const word = (value) => (name === "finder" && FINDERS[value] ? `${FINDERS[value]} (${value})` : { true: "yes", false: "no", null: "–" }[value] ?? value);
    const cells = (row) => Object.values(row).map((value) => (typeof value === "number" ? short(value) : String(word(value))));
    const table = element("table", {}, tableRow(Object.keys(found[0]), "th"), ...found.map((row) => tableRow(cells(row))));
    const [title, about] = EVIDENCE[name] ?? [name, ""];
    find("#evidence").append(element("section", {}, element("h2", {}, title), element("p", { class: "quiet" }, about), table));
  }
  const stated = Object.entries({ ...settings, torch_mlm: data.version }).filter(([, value]) => value !== null);
  find("#settings").append(...stated.map(([name, value]) => tableRow([name, String(value)])));
}

writeText();
drawMaps();
drawCharts();
choose(Math.floor(rows / 2) * columns + Math.floor(columns / 2));
find("#close").addEventListener("click", () => find("aside").classList.remove("open"));
