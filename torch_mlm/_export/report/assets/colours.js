// The colours of materials, and the scales of maps. A canvas needs a colour's channels, as [red, green, blue].

const PALETTE = [
  "#1f77b4", "#e8730c", "#2ca02c", "#d62728", "#9467bd", "#8c564b",
  "#d45fb0", "#6b6b6b", "#a3a416", "#12a5b5", "#1b2a6b", "#8fd694",
];
const OTHER_COLOUR = "#cfd4db";
const FLAG_KEY = [{ name: "no", colour: "#dfe3e8" }, { name: "yes", colour: "#c2185b" }];
const VIRIDIS = [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]];
const MAGMA = [[0, 0, 4], [81, 18, 124], [183, 55, 121], [252, 137, 97], [252, 253, 191]];
const BAR_STEPS = 48;

/** The colour of the material or class at this place in a legend. Those beyond the legend share one. */
const colourAt = (place) => PALETTE[place] ?? OTHER_COLOUR;

const channelsOf = (hex) => [1, 3, 5].map((start) => parseInt(hex.slice(start, start + 2), 16));

/** The channels at a share, from 0 to 1, of the way along a scale. */
function alongScale(scale, share) {
  const position = clamp(share, 0, 1) * (scale.length - 1);
  const below = Math.min(Math.floor(position), scale.length - 2);
  return scale[below].map((value, channel) => value + (scale[below + 1][channel] - value) * (position - below));
}

/** The elements of a scale's key, with its labels spread beneath it. */
function colourBar(scale, labels) {
  const steps = range(BAR_STEPS).map((step) => {
    const channels = alongScale(scale, step / (BAR_STEPS - 1)).map(Math.round);
    return element("rect", { x: step, width: 1.5, height: 1, fill: `rgb(${channels})` });
  });
  return [
    element("svg", { class: "bar", viewBox: `0 0 ${BAR_STEPS} 1`, preserveAspectRatio: "none" }, ...steps),
    element("div", { class: "ends" }, ...labels.map((text) => element("span", {}, text))),
  ];
}
