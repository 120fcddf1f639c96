// The scales of maps, and the colours that are no material's. A canvas needs a colour's channels, as [red, green, blue].

const OTHER_COLOUR = "#cfd4db";
const FLAG_KEY = [{ name: "no", colour: "#dfe3e8" }, { name: "yes", colour: "#c2185b" }];
const VIRIDIS = [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]];
const MAGMA = [[0, 0, 4], [81, 18, 124], [183, 55, 121], [252, 137, 97], [252, 253, 191]];
const LOSS_TO_GAIN = [[140, 81, 10], [216, 179, 101], [247, 247, 247], [90, 180, 172], [1, 102, 94]];
const LINE_COLOUR = "#1f77b4";
const BAR_STEPS = 48;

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
