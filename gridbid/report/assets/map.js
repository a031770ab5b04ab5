// Prices and congestion on a network, at one time.

const RAMP = [[254, 240, 170], [140, 205, 160], [55, 160, 185], [45, 95, 170], [30, 25, 95]];
const CONGESTED = "#d7301f";

function rampColour(share) {
  if (Number.isNaN(share)) return "#fff";
  const place = Math.min(Math.max(share, 0), 1) * (RAMP.length - 1);
  const k = Math.min(Math.floor(place), RAMP.length - 2);
  return `rgb(${RAMP[k].map((low, c) => Math.round(low + (place - k) * (RAMP[k + 1][c] - low)))})`;
}

class NetworkMap {
  constructor(parent, spec, clock, onPick) {
    const [from, to] = [spec.from, spec.to].map((text) => decoded(text, Int32Array));
    const [prices, flows, ...limits] = [spec.prices, spec.flows, spec.limits, spec.reverseLimits ?? spec.limits].map((text) => decoded(text));
    const full = decoded(spec.congested, Uint8Array);
    Object.assign(this, { spec, clock, from, to, prices, flows, limits, full, steps: prices.length / spec.buses.length });
    const lists = neighbours(spec.buses.length, from, to);
    [this.x, this.y] = spec.x ? byCoordinates(lists, decoded(spec.x), decoded(spec.y)) : byTopology(lists);
    this.marked = new Set();
    this.priceScale = largest(prices);
    this.view = { zoom: 1, x: 0, y: 0 };

    this.canvas = element("canvas", { role: "img", ariaLabel: "A map of the network" });
    this.slider = element("input", { type: "range", max: this.steps - 1, value: spec.step, ariaLabel: "Time", oninput: () => this.draw() });
    this.when = element("span", { className: "when" });
    const zoom = (factor) => () => this.zoom(factor, this.width / 2, this.height / 2);
    const controls = [button("+", zoom(1.6), { title: "Zoom in" }), button("−", zoom(1 / 1.6), { title: "Zoom out" })];
    if (this.steps > 1) controls.push(this.slider);
    const ramp = element("i", { className: "ramp" });
    ramp.style.background = `linear-gradient(90deg, ${RAMP.map((colour) => `rgb(${colour})`)})`;
    this.ends = [element("span"), element("span")];
    this.count = element("span");
    const legend = [
      element("span", {}, "price ", this.ends[0], ramp, this.ends[1]),
      element("span", {}, swatch(CONGESTED), this.count),
      csvButton("network", () => this.rows()),
    ];
    parent.classList.add("map");
    parent.append(element("div", { className: "controls" }, ...controls), this.when, this.canvas, element("div", { className: "legend" }, ...legend));
    this.listen(onPick);
    this.fit();
    new ResizeObserver(() => this.canvas.clientWidth !== this.width && this.fit()).observe(parent);
  }

  listen(onPick) {
    const { canvas } = this;
    let dragged = 0;
    canvas.onpointerdown = (event) => {
      dragged = 0;
      this.hover(event);
    };
    canvas.onpointermove = (event) => {
      if (!event.buttons) return this.hover(event);
      dragged += Math.abs(event.movementX) + Math.abs(event.movementY);
      this.view.x += event.movementX;
      this.view.y += event.movementY;
      hideTip();
      this.draw();
    };
    canvas.onmouseleave = hideTip;
    canvas.onclick = (event) => {
      const bus = this.busAt(event.offsetX, event.offsetY);
      if (bus >= 0 && dragged < 4) onPick(bus);
    };
    canvas.ondblclick = (event) => this.zoom(2, event.offsetX, event.offsetY);
    canvas.onwheel = (event) => {
      if (!event.ctrlKey && !event.metaKey) return; // A plain wheel scrolls the page.
      event.preventDefault();
      this.zoom(event.deltaY < 0 ? 1.25 : 0.8, event.offsetX, event.offsetY);
    };
  }

  fit() {
    const { canvas, x, y } = this;
    const limits = (values) => values.reduce(([low, high], value) => [Math.min(low, value), Math.max(high, value)], [Infinity, -Infinity]);
    const [[left, right], [bottom, top]] = [limits(x), limits(y)];
    const width = (this.width = canvas.clientWidth || 600);
    const small = x.length <= 30;
    const margin = small ? 44 : 14;
    const scale = Math.min((width - 2 * margin) / (right - left || 1e-9), ((small ? 320 : 640) - 2 * margin) / (top - bottom || 1e-9));
    const height = (this.height = Math.max(Math.round(scale * (top - bottom)) + 2 * margin, 160));
    this.home = [x.map((value) => width / 2 + scale * (value - (left + right) / 2)), y.map((value) => height / 2 - scale * (value - (top + bottom) / 2))];
    canvas.style.height = `${height}px`;
    Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
    this.zoom(0, 0, 0);
  }

  zoom(factor, x, y) {
    const { view } = this;
    const zoom = Math.min(Math.max(view.zoom * factor, 1), 500);
    const by = zoom / view.zoom;
    this.view = zoom > 1 ? { zoom, x: x - by * (x - view.x), y: y - by * (y - view.y) } : { zoom, x: 0, y: 0 };
    this.draw();
  }

  now(matrix, row) {
    return matrix[row * this.steps + this.slider.valueAsNumber];
  }

  // Of the time shown. A few extreme prices would leave all the others in one colour.
  colourRange() {
    const step = this.slider.valueAsNumber;
    if (this.range?.step === step) return this.range.limits;
    const prices = Float32Array.from(this.spec.buses, (_, bus) => this.now(this.prices, bus)).filter(Number.isFinite).sort();
    const skipped = Math.floor(0.02 * prices.length);
    const [least, most] = [prices[0], prices.at(-1)];
    let [low, high] = [prices[skipped], prices.at(-1 - skipped)];
    const margin = 0.01 * Math.max(-low, high, 1e-3 * this.priceScale) || 1;
    if (high - low < margin) [low, high] = most - least > margin ? [least, most] : [low - margin, high + margin];
    const digits = Math.min(Math.max(2 - Math.floor(Math.log10(high - low)), 0), 20);
    this.ends[0].textContent = (least < low ? "≤ " : "") + number(Number(low.toFixed(digits)));
    this.ends[1].textContent = (most > high ? "≥ " : "") + number(Number(high.toFixed(digits)));
    this.range = { step, limits: [low, high] };
    return this.range.limits;
  }

  draw() {
    const { spec, view, from, to, width, height } = this;
    const [x, y] = (this.drawn = [view.x, view.y].map((shift, axis) => this.home[axis].map((value) => shift + view.zoom * value)));
    const pen = this.canvas.getContext("2d");
    const radius = (this.radius = Math.min(Math.max(0.2 * view.zoom * Math.sqrt((width * height) / x.length) / 1.6, 1.2), 10));
    pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
    pen.clearRect(0, 0, width, height);
    const full = [...from.keys()].filter((branch) => this.now(this.full, branch));
    const stroke = (branches, colour, lineWidth) => {
      Object.assign(pen, { strokeStyle: colour, lineWidth, lineCap: "round" }).beginPath();
      for (const branch of branches) {
        pen.moveTo(x[from[branch]], y[from[branch]]);
        pen.lineTo(x[to[branch]], y[to[branch]]);
      }
      pen.stroke();
    };
    const circle = (bus, size) => {
      pen.beginPath();
      pen.arc(x[bus], y[bus], size, 0, 7);
    };
    const congestion = () => stroke(full, CONGESTED, Math.max(2, radius / 2));
    stroke(from.keys(), "#b4bcc4", Math.max(0.5, radius / 5));
    if (radius > 5) congestion();
    const [low, high] = this.colourRange();
    Object.assign(pen, { strokeStyle: "#1d242b88", lineWidth: 0.6 });
    const visible = [...x.keys()].filter((bus) => x[bus] > -9 && x[bus] < width + 9 && y[bus] > -9 && y[bus] < height + 9);
    for (const bus of visible) {
      pen.fillStyle = rampColour((this.now(this.prices, bus) - low) / (high - low));
      circle(bus, radius);
      pen.fill();
      if (radius > 2) pen.stroke();
    }
    if (radius <= 5) congestion(); // Or short branches would lie beneath their buses.
    Object.assign(pen, { font: "12px system-ui, sans-serif", textAlign: "center", fillStyle: "#1d242b" });
    for (const bus of visible.length <= 30 ? visible : this.marked) {
      const name = [shortened(spec.buses[bus], 14), x[bus], y[bus] - radius - 6];
      Object.assign(pen, { strokeStyle: "#fff", lineWidth: 3 }).strokeText(...name);
      pen.fillText(...name);
    }
    Object.assign(pen, { strokeStyle: "#1d242b", lineWidth: 2 });
    for (const bus of this.marked) {
      circle(bus, radius + 3);
      pen.stroke();
    }
    this.when.textContent = this.steps > 1 ? this.clock.label(this.slider.valueAsNumber * spec.block, spec.block) : "";
    this.count.textContent = `${number(full.length)} of ${number(from.length)} branches at a limit`;
  }

  busAt(px, py) {
    const [x, y] = this.drawn;
    let [found, least] = [-1, this.radius + 3];
    for (let bus = 0; bus < x.length; bus++) {
      const apart = Math.hypot(x[bus] - px, y[bus] - py);
      if (apart < least) [found, least] = [bus, apart];
    }
    return found;
  }

  // All that pass near, since parallel branches lie on one another.
  branchesAt(px, py) {
    const [x, y] = this.drawn;
    return [...this.from.keys()].filter((branch) => {
      const [a, b] = [this.from[branch], this.to[branch]];
      const [dx, dy] = [x[b] - x[a], y[b] - y[a]];
      const along = Math.min(Math.max(((px - x[a]) * dx + (py - y[a]) * dy) / (dx * dx + dy * dy), 0), 1);
      return Math.hypot(x[a] + along * dx - px, y[a] + along * dy - py) < 4;
    });
  }

  hover({ offsetX, offsetY, clientX, clientY }) {
    const { buses, branches, units } = this.spec;
    const bus = this.busAt(offsetX, offsetY);
    if (bus >= 0) {
      const price = number(this.now(this.prices, bus), largest(this.colourRange())) || "none";
      return showTip(clientX, clientY, `bus ${buses[bus]}`, [[`price${units.price}`, price]]);
    }
    const lines = this.branchesAt(offsetX, offsetY).slice(0, 6).map((branch) => {
      const flow = this.now(this.flows, branch);
      const [forward, reverse] = this.limits.map((limits) => limits[branch]);
      // A branch that may only carry power forwards is held at zero by its reverse limit.
      const backward = reverse === 0 ? this.now(this.full, branch) > 0 && !(flow > forward / 2) : flow < 0;
      const limit = backward ? reverse : forward;
      const limited = Number.isFinite(limit);
      const ends = [this.from, this.to].map((end) => buses[end[branch]]);
      const text = limited ? `${number(Math.abs(flow), limit || forward || 1)} of ${number(limit)}` : number(Math.abs(flow));
      return [`${branches[branch]}: ${(backward ? ends.reverse() : ends).join(" → ")}`, text, this.now(this.full, branch) && CONGESTED];
    });
    return lines.length ? showTip(clientX, clientY, `flow${units.power}`, lines) : hideTip();
  }

  rows() {
    const period = this.slider.valueAsNumber * this.spec.block;
    return [
      ["period", "bus", "price", "branch", "flow", "congested"],
      ...this.spec.buses.map((name, bus) => [period, name, single(this.now(this.prices, bus)), null, null, null]),
      ...this.spec.branches.map((name, k) => [period, null, null, name, single(this.now(this.flows, k)), this.now(this.full, k) / 100]),
    ];
  }
}
