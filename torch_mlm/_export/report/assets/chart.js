// Line charts, whose values can be read with a mouse or a finger.

const CHART_MARGIN = { left: 62, right: 14, top: 6, bottom: 36 };
const TICK_SPACING = { x: 60, y: 30 }; // The least, in the chart's own pixels.
const MOST_DOTTED = 30; // A line of more points gets no dots.

/** The least and the greatest of the finite values. */
function extent(values) {
  const known = values.filter(Number.isFinite);
  if (!known.length) return [0, 1];
  return [known.reduce((a, b) => Math.min(a, b)), known.reduce((a, b) => Math.max(a, b))];
}

/** Round values between low and high, at most about so many. */
function roundTicks(low, high, count) {
  const roughStep = (high - low) / count;
  const power = 10 ** Math.floor(Math.log10(roughStep));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= roughStep);
  const first = Math.ceil(low / step);
  return range(Math.floor(high / step) - first + 1).map((i) => Number(((first + i) * step).toPrecision(8)));
}

/** An axis that puts the values, with a little room, between two of the chart's pixels. */
function linearAxis(values, from, to) {
  const [least, greatest] = extent(values);
  const room = 0.03 * (greatest - least) || 1e-3 * Math.abs(greatest) || 0.5;
  const low = least - room;
  const high = greatest + room;
  return {
    place: (value) => from + ((value - low) / (high - low)) * (to - from),
    ticks: (spacing) => roundTicks(low, high, Math.abs(to - from) / spacing),
  };
}

class Chart {
  /**
   * `across` has the x values and a title, and may have ticks of its own, a label for a tick, and a text that names a
   * point by its index. `up` has a title, and may have a label for a value, and values that its axis must reach.
   * A line has its y values, where NaN leaves a gap, and a colour. It may have a name, by which it is listed and can be
   * read, an opacity, a width, and dashes.
   */
  constructor(across, up, lines, { width = 420, height = 250 } = {}) {
    this.across = { label: String, name: (i) => `${across.title} ${across.values[i]}`, ...across };
    this.up = { label: significant, reaches: [], ...up };
    this.named = lines.filter((line) => line.name);
    this.width = width;
    this.height = height;
    const drawn = across.values.filter((_, i) => across.ticks || lines.some((line) => Number.isFinite(line.y[i])));
    this.x = linearAxis(drawn, CHART_MARGIN.left, width - CHART_MARGIN.right);
    const heights = [...this.up.reaches, ...lines.flatMap((line) => line.y)];
    this.y = linearAxis(heights, height - CHART_MARGIN.bottom, CHART_MARGIN.top);
    this.order = range(across.values.length).sort((a, b) => across.values[a] - across.values[b]);

    const description = `${up.title} against ${across.title}`;
    this.svg = element("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": description });
    this.drawAxes();
    lines.forEach((line) => this.drawLine(line));
    this.listen();
  }

  withLegend() {
    return [this.svg, legend(this.named)];
  }

  write(text, attributes) {
    this.svg.append(element("text", { "text-anchor": "middle", ...attributes }, text));
  }

  drawAxes() {
    const { left, right } = CHART_MARGIN;
    const foot = this.height - CHART_MARGIN.bottom;
    for (const value of this.y.ticks(TICK_SPACING.y)) {
      const y = this.y.place(value);
      this.svg.append(element("line", { x1: left, x2: this.width - right, y1: y, y2: y, stroke: "#e6e9ee" }));
      this.write(this.up.label(value), { x: left - 5, y: y + 4, "text-anchor": "end" });
    }
    for (const value of this.across.ticks ?? this.x.ticks(TICK_SPACING.x).filter(Number.isInteger)) {
      const label = this.across.label(value);
      const halfWidth = 4 * label.length;
      this.write(label, { x: Math.min(this.x.place(value), this.width - halfWidth), y: foot + 15 });
    }
    this.write(this.across.title, { x: (left + this.width) / 2, y: this.height - 4 });
    this.write(this.up.title, { transform: `translate(11 ${foot / 2}) rotate(-90)` });
  }

  pointOf(line, i) {
    return { x: this.x.place(this.across.values[i]), y: this.y.place(line.y[i]) };
  }

  drawLine(line) {
    const { colour, name = "", opacity = 1, width = 1.5, dashed = false } = line;
    let path = "";
    let dots = "";
    let command = "M";
    for (const i of this.order) {
      if (!Number.isFinite(line.y[i])) {
        command = "M";
        continue;
      }
      const { x, y } = this.pointOf(line, i);
      const point = `${x.toFixed(1)} ${y.toFixed(1)}`;
      path += command + point;
      dots += `M${point}h0`; // With round ends, a line of no length is a dot.
      command = "L";
    }
    const style = { fill: "none", stroke: colour, opacity, "stroke-linecap": "round" };
    const stroke = { "stroke-width": width, "stroke-dasharray": dashed ? "5 3" : "none" };
    this.svg.append(element("path", { d: path, "data-name": name, ...stroke, ...style }));
    if (this.order.length <= MOST_DOTTED) this.svg.append(element("path", { d: dots, "stroke-width": 5, ...style }));
  }

  /** Draw an upright line at a value of x. */
  mark(value) {
    const x = this.x.place(value);
    const ends = { y1: CHART_MARGIN.top, y2: this.height - CHART_MARGIN.bottom };
    this.svg.prepend(element("line", { x1: x, x2: x, ...ends, stroke: "#9aa3af", "stroke-dasharray": "3 3" }));
  }

  listen() {
    const dot = element("circle", { r: 4, visibility: "hidden" });
    this.svg.append(dot);
    this.svg.addEventListener("pointerdown", (event) => this.read(event, dot));
    this.svg.addEventListener("pointermove", (event) => this.read(event, dot));
    this.svg.addEventListener("pointerleave", (event) => {
      if (event.pointerType === "touch") return; // A finger leaves as it lifts, which is when its value can be seen.
      hideTip();
      dot.setAttribute("visibility", "hidden");
    });
  }

  /** Show the value that is nearest to the pointer. */
  read(event, dot) {
    const pointer = new DOMPoint(event.clientX, event.clientY).matrixTransform(this.svg.getScreenCTM().inverse());
    const linesAt = (i) => this.named.filter((line) => Number.isFinite(line.y[i]));
    const drawn = this.order.filter((i) => linesAt(i).length);
    if (!drawn.length) return;
    const index = nearest(drawn, (i) => Math.abs(this.x.place(this.across.values[i]) - pointer.x));
    const line = nearest(linesAt(index), (one) => Math.abs(this.y.place(one.y[index]) - pointer.y));
    const { x, y } = this.pointOf(line, index);
    setAttributes(dot, { cx: x, cy: y, fill: line.colour, visibility: "visible" });
    showTip(event, `${line.name}: ${this.up.label(line.y[index])} at ${this.across.name(index)}`);
  }
}

/** A chart of reflectance. Without wavelengths, the bands are numbered. */
function spectraChart(wavelengths, lines, size, title = "reflectance") {
  const across = wavelengths
    ? { values: wavelengths, title: "wavelength (nm)", name: (i) => `${significant(wavelengths[i], 5)} nm` }
    : { values: lines[0].y.map((_, i) => i + 1), title: "band" };
  return new Chart(across, { title }, lines, size);
}

/** A chart of fractions with a point for each frame: by their times if they have some, and otherwise evenly. */
function seriesChart(frames, lines, size) {
  const areDated = frames.every((frame) => frame.time);
  const values = frames.map((frame, i) => (areDated ? Date.parse(frame.time) : i + 1));
  const across = { values, title: areDated ? "date" : "cube", name: (i) => frames[i].label };
  if (areDated) {
    across.ticks = [values[0], (values[0] + values.at(-1)) / 2, values.at(-1)];
    across.label = (time) => new Date(time).toISOString().slice(0, "yyyy-mm-dd".length);
  }
  return new Chart(across, { title: "fraction", reaches: [0] }, lines, size);
}
