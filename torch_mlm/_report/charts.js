"use strict";
// Elements, line charts and colour scales. Text only ever enters the page as text nodes.

const PALETTE = ["#1f77b4", "#e8730c", "#2ca02c", "#d62728", "#9467bd", "#8c564b", "#d45fb0", "#6b6b6b", "#a3a416", "#12a5b5", "#1b2a6b", "#8fd694"];
const VIRIDIS = [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]];
const MAGMA = [[0, 0, 4], [81, 18, 124], [183, 55, 121], [252, 137, 97], [252, 253, 191]];

const colourOf = (k) => PALETTE[k % PALETTE.length];
const short = (value, digits = 3) => (Number.isFinite(value) ? String(Number(value.toPrecision(digits))) : "–");

function element(tag, attributes = {}, ...children) {
  const isDrawing = ["svg", "path", "line", "text", "rect", "circle"].includes(tag);
  const node = isDrawing ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

const swatch = (fill) => element("svg", { class: "swatch", viewBox: "0 0 1 1" }, element("rect", { width: 1, height: 1, fill }));
const tableRow = (cells, tag = "td") => element("tr", {}, ...cells.map((cell) => element(tag, {}, ...[cell].flat())));

function showTip(event, text) {
  const tip = document.querySelector("#tip");
  Object.assign(tip, { textContent: text, hidden: false });
  tip.style.left = `${Math.max(0, Math.min(event.clientX + 12, innerWidth - tip.offsetWidth - 20))}px`;
  tip.style.top = `${Math.max(0, event.clientY - 34)}px`;
}

const hideTip = () => (document.querySelector("#tip").hidden = true);

function shade(scale, share) {
  const position = Math.min(Math.max(share, 0), 1) * (scale.length - 1);
  const below = Math.min(Math.floor(position), scale.length - 2);
  return scale[below].map((value, c) => value + (scale[below + 1][c] - value) * (position - below));
}

function ticks(low, high, count = 6) {
  const rough = (high - low) / count, power = 10 ** Math.floor(Math.log10(rough));
  const step = [1, 2, 5, 10].find((factor) => factor * power >= rough) * power, found = [];
  for (let i = Math.ceil(low / step); i * step <= high && found.length < 12; i++) found.push(Number((i * step).toPrecision(8)));
  return found;
}

function span(values, spare = 1) {
  const known = values.filter(Number.isFinite);
  if (!known.length) return [0, 1];
  const low = known.reduce((a, b) => Math.min(a, b)), high = known.reduce((a, b) => Math.max(a, b));
  const margin = spare * (Math.max(0.03 * (high - low), 1e-3 * Math.abs(high)) || 0.5);
  return [low - margin, high + margin];
}

// Each series has y (NaN leaves a gap), a colour, and perhaps a name for the legend, an opacity, a width, dashes and dots.
function chart(x, series, { across, up, width = 420, height = 250, label = short }) {
  const left = 62, bottom = height - 36;
  const [x0, x1] = span(x), [y0, y1] = span(series.flatMap((line) => line.y));
  const toX = (value) => left + ((value - x0) / (x1 - x0)) * (width - left - 14);
  const toY = (value) => bottom - ((value - y0) / (y1 - y0)) * (bottom - 6);
  const svg = element("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": `${up} against ${across}` });
  const write = (text, attributes) => svg.append(element("text", { "text-anchor": "middle", ...attributes }, text));
  for (const value of ticks(y0, y1, height / 42)) {
    svg.append(element("line", { x1: left, x2: width - 14, y1: toY(value), y2: toY(value), stroke: "#e6e9ee" }));
    write(label(value), { x: left - 5, y: toY(value) + 4, "text-anchor": "end" });
  }
  for (const value of ticks(x0, x1).filter(Number.isInteger)) write(String(value), { x: toX(value), y: bottom + 15 });
  write(across, { x: (left + width) / 2, y: height - 4 });
  write(up, { transform: `translate(11 ${bottom / 2}) rotate(-90)` });
  const order = x.map((_, j) => j).sort((a, b) => x[a] - x[b]);
  for (const { y, colour, name = "", opacity = 1, width = 1.5, dashed, dots = x.length < 30 } of series) {
    const points = order.map((j) => (Number.isFinite(y[j]) ? `${toX(x[j]).toFixed(1)} ${toY(y[j]).toFixed(1)}` : null));
    const style = { fill: "none", stroke: colour, opacity, "stroke-linecap": "round" };
    const d = points.map((point, i) => (point ? (points[i - 1] ? "L" : "M") + point : "")).join("");
    svg.append(element("path", { d, "stroke-width": width, "stroke-dasharray": dashed ? "5 3" : "none", "data-name": name, ...style }));
    if (dots) svg.append(element("path", { d: points.map((p) => (p ? `M${p}h0` : "")).join(""), "stroke-width": 4, ...style }));
  }
  const dot = element("circle", { r: 4, visibility: "hidden" });
  svg.append(dot);
  svg.addEventListener("pointermove", (event) => {
    const at = new DOMPoint(event.clientX, event.clientY).matrixTransform(svg.getScreenCTM().inverse());
    const least = (items, distance) => items.reduce((a, b) => (distance(b) < distance(a) ? b : a), items[0]);
    const lines = series.filter((line) => line.name), drawn = order.filter((j) => lines.some((line) => Number.isFinite(line.y[j])));
    const j = least(drawn, (i) => Math.abs(toX(x[i]) - at.x));
    const line = least(lines.filter((one) => Number.isFinite(one.y[j])), (one) => Math.abs(toY(one.y[j]) - at.y));
    if (!line) return;
    for (const [name, value] of Object.entries({ cx: toX(x[j]), cy: toY(line.y[j]), fill: line.colour, visibility: "visible" })) dot.setAttribute(name, value);
    showTip(event, `${line.name}: ${label(line.y[j])} at ${across.includes("nm") ? `${short(x[j], 5)} nm` : `${across} ${x[j]}`}`);
  });
  svg.addEventListener("pointerleave", () => (hideTip(), dot.setAttribute("visibility", "hidden")));
  const named = series.filter((line) => line.name).map((line) => element("span", {}, swatch(line.colour), line.name));
  return [svg, element("div", { class: "legend" }, ...named)];
}
