// Making elements and writing numbers. Text only ever enters the page as text nodes, so no name can become markup.

const SVG_TAGS = ["svg", "path", "line", "text", "rect", "circle"];

const find = (selector) => document.querySelector(selector);
const findAll = (selector) => [...document.querySelectorAll(selector)];
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const range = (count) => Array.from({ length: count }, (_, i) => i);

/** The item with the least distance, or undefined if there are none. */
function nearest(items, distance) {
  return items.reduce((best, item) => (distance(item) < distance(best) ? item : best), items[0]);
}

function significant(value, digits = 3) {
  return Number.isFinite(value) ? String(Number(value.toPrecision(digits))) : "–";
}

const threeDecimals = (value) => value.toFixed(3).replace("-0.000", "0.000");
const percent = (fraction) => (Number.isFinite(fraction) ? `${(100 * fraction).toFixed(1)}%` : "–");
const signed = (text) => (text.startsWith("-") ? text.replace("-", "−") : `+${text}`);
const withCommas = (value, digits = 0) => value.toLocaleString("en", { maximumFractionDigits: digits });

/** In hectares, unless the whole is too small for them. */
function areaText(area, unit, whole) {
  if (unit === "pixels") return `${withCommas(area)} px`;
  return whole >= 1e5 ? `${withCommas(area / 1e4, 1)} ha` : `${withCommas(area, whole >= 1000 ? 0 : 3)} m²`;
}

function setAttributes(node, attributes) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
}

function element(tag, attributes = {}, ...children) {
  const node = SVG_TAGS.includes(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  setAttributes(node, attributes);
  node.append(...children);
  return node;
}

/** Each cell is a text, an element, or a list of those. */
function tableRow(cells, tag = "td") {
  return element("tr", {}, ...cells.map((cell) => element(tag, {}, ...[cell].flat())));
}

const tableRows = (titles, rows) => [tableRow(titles, "th"), ...rows.map((cells) => tableRow(cells))];

/** A square of colour. It is drawn, because a background would not print. */
function swatch(fill) {
  return element("svg", { class: "swatch", viewBox: "0 0 1 1" }, element("rect", { width: 1, height: 1, fill }));
}

/** Each entry has a name and a colour. */
function legend(entries) {
  const items = entries.map(({ name, colour }) => element("span", {}, swatch(colour), name));
  return element("div", { class: "legend" }, ...items);
}

/** Show a text above the pointer, where a finger does not cover it. */
function showTip(event, text) {
  const tip = find("#tip");
  tip.textContent = text;
  tip.hidden = false;
  tip.style.left = `${Math.max(0, Math.min(event.clientX + 12, innerWidth - tip.offsetWidth - 20))}px`;
  tip.style.top = `${Math.max(0, event.clientY - tip.offsetHeight - 14)}px`;
}

function hideTip() {
  find("#tip").hidden = true;
}
