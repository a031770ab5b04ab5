// Periods as dates, and the span of periods that every chart in time shows.

class Clock {
  // `marks` are [period, minutes on the wall clock, minutes a period] wherever the step changes.
  constructor({ periods, marks }) {
    Object.assign(this, { periods, marks, span: [0, periods], listeners: [] });
    const hour = marks.length ? 60 / marks[0][2] : 1;
    const hours = [1, 2, 3, 6, 12, 24, 48, 96, 168, 336, 672, 1344, 2688, 8736, 17472, 43680];
    const steps = Number.isInteger(hour) ? hours.map((count) => count * hour) : hours;
    this.ticks = [1, 2, 3, 6].filter((step) => step < hour && hour % step === 0).concat(steps);
  }

  // As YYYY-MM-DD HH:MM, or nothing if the market has no start.
  time(period) {
    const mark = this.marks.findLast(([first]) => first <= period);
    if (!mark) return "";
    const minutes = mark[1] + (period - mark[0]) * mark[2];
    return new Date(minutes * 60000).toISOString().slice(0, 16).replace("T", " ");
  }

  label(first, count = 1) {
    const last = Math.min(first + count, this.periods) - 1;
    const periods = last > first ? `periods ${first} to ${last}` : `period ${first}`;
    return this.marks.length ? `${this.time(first)}, ${periods}` : periods;
  }

  tickLabels(periods) {
    if (!this.marks.length) return periods.map(String);
    const times = periods.map((period) => this.time(period).split(" "));
    return times.map(([day, hour], k) => (k && times[k - 1][0] === day ? hour : `${hour}\n${day}`));
  }

  show(from, to) {
    const width = Math.min(Math.max(Math.ceil(to) - Math.floor(from), 1), this.periods);
    const first = Math.min(Math.max(Math.floor(from), 0), this.periods - width);
    this.span = [first, first + width];
    for (const listener of this.listeners) listener();
  }

  controls() {
    const label = element("span", { className: "muted" });
    const by = (start, end) => () => {
      const [from, to] = this.span;
      this.show(from + Math.trunc(start * (to - from)), to + Math.trunc(end * (to - from)));
    };
    const zoomed = [
      button("−", by(-1, 1), { title: "Zoom out" }),
      button("◀", by(-1, -1), { title: "Earlier" }),
      button("▶", by(1, 1), { title: "Later" }),
      button("All", () => this.show(0, this.periods), { title: "Show all periods" }),
    ];
    const update = () => {
      const [from, to] = this.span;
      const all = to - from === this.periods;
      for (const each of zoomed) each.disabled = all;
      label.textContent = all ? "Drag across a chart to zoom them all." : this.label(from, to - from);
    };
    this.listeners.push(update);
    update();
    const closer = button("+", by(1 / 3, -1 / 3), { title: "Zoom in" });
    return element("div", { id: "zoom", className: "controls" }, closer, ...zoomed, label);
  }
}
