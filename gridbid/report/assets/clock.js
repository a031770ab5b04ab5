// Periods as dates, and the span of periods that every chart in time shows.

class Clock {
  // `marks` are [period, minutes on the wall clock, minutes a period, minutes ahead of UTC or
  // null], wherever the step or the offset changes.
  constructor({ periods, marks }) {
    Object.assign(this, { periods, marks, span: [0, periods], listeners: [] });
    const hour = marks.length ? 60 / marks[0][2] : 1;
    const hours = [1, 2, 3, 6, 12, 24, 48, 96, 168, 336, 672, 1344, 2688, 8736, 17472, 43680];
    const steps = Number.isInteger(hour) ? hours.map((count) => count * hour) : hours;
    this.ticks = [1, 2, 3, 6].filter((step) => step < hour && hour % step === 0).concat(steps);
  }

  // Minutes on the wall clock, and the offset.
  wall(period) {
    const [first, minutes, step, offset] = this.marks.findLast(([first]) => first <= period) ?? this.marks[0];
    return [minutes + (period - first) * step, offset];
  }

  // As the result tables give it, with the offset if the market has a time zone.
  stamp(period) {
    const [minutes, offset] = this.wall(period);
    const text = (value) => new Date(Math.round(value * 60) * 1000).toISOString();
    const zone = offset == null ? "" : (offset < 0 ? "-" : "+") + text(Math.abs(offset)).slice(11, 16);
    return text(minutes).slice(0, 19) + zone;
  }

  // As YYYY-MM-DD HH:MM, or nothing if the market has no start.
  time(period) {
    return this.marks.length ? this.stamp(period).slice(0, 16).replace("T", " ") : "";
  }

  // The offset, if the clocks go back so that this period's time comes twice.
  offsetIfRepeated(period) {
    const [minutes] = this.wall(period);
    const twice = this.marks.some(([, from, , offset], k) => k && minutes >= from && minutes < from + this.marks[k - 1][3] - offset);
    return twice ? `UTC${this.stamp(period).slice(19)}` : "";
  }

  // The first period that has not ended by this time on the wall clock.
  periodAt(minutes) {
    for (const [k, [first, from, step]] of this.marks.entries()) {
      const period = first + Math.max(Math.floor((minutes - from) / step + 1e-6), 0);
      if (period < (this.marks[k + 1]?.[0] ?? Infinity)) return period;
    }
  }

  label(first, count = 1) {
    const last = Math.min(first + count, this.periods) - 1;
    const periods = last > first ? `periods ${first} to ${last}` : `period ${first}`;
    return this.marks.length ? `${`${this.time(first)} ${this.offsetIfRepeated(first)}`.trim()}, ${periods}` : periods;
  }

  // The columns that say when a row of a download is, for blocks of so many periods.
  header(block = 1) {
    return ["period", ...(this.marks.length ? ["time"] : []), ...(block > 1 ? ["last_period"] : [])];
  }

  cells(period, block = 1) {
    const last = Math.min(period + block, this.periods) - 1;
    return [period, ...(this.marks.length ? [this.stamp(period)] : []), ...(block > 1 ? [last] : [])];
  }

  tickLabels(periods) {
    if (!this.marks.length) return periods.map(String);
    const times = periods.map((period) => this.time(period).split(" "));
    return times.map(([day, hour], k) => `${hour}\n${k && times[k - 1][0] === day ? this.offsetIfRepeated(periods[k]) : day}`);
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
