// Search for agents and buses by name, and chart those that are picked.

const MOST_FOUND = 12;

class Lookup {
  // Each of `sorts` has a noun, names, a matrix with a row for each name, and a chart's spec.
  constructor(parent, sorts, clock) {
    this.sorts = sorts.map((sort) => ({ ...sort, clock, picked: [], place: element("div") }));
    const placeholder = `Name of ${sorts.map(({ noun }) => (noun === "bus" ? "a bus" : "an agent")).join(" or ")}`;
    this.input = element("input", { type: "search", id: "search", size: 32, placeholder, ariaLabel: placeholder, oninput: () => this.search() });
    this.input.onkeydown = (event) => event.key === "Enter" && this.found.querySelector("button")?.click();
    this.found = element("div", { className: "controls found" });
    this.facts = element("div", { className: "facts" });
    parent.append(this.input, this.found, this.facts, ...this.sorts.map(({ place }) => place));
    this.search();
  }

  search() {
    const wanted = this.input.value.trim().toLowerCase();
    const found = this.sorts.flatMap((sort) => sort.names.flatMap((name, row) => {
      const at = name.toLowerCase().indexOf(wanted);
      return at < 0 ? [] : [{ sort, row, rank: wanted ? (at > 0) + (name.length > wanted.length) : 0 }];
    })).sort((a, b) => a.rank - b.rank);
    const offers = found.slice(0, MOST_FOUND).map(({ sort, row }) =>
      button((sort.noun === "bus" ? "bus " : "") + sort.names[row], () => this.pick(sort, row)));
    const rest = found.length > MOST_FOUND ? `and ${number(found.length - MOST_FOUND)} more` : found.length ? "" : "Nothing has that name.";
    this.found.replaceChildren(...offers, element("span", { className: "muted" }, rest));
  }

  pick(sort, row) {
    if (!sort.picked.includes(row)) sort.picked = [...sort.picked, row].slice(-COLOURS.length);
    this.show(sort);
  }

  show(sort) {
    const { names, matrix, picked, place, chart: spec } = sort;
    const columns = matrix.length / names.length;
    const traces = picked.map((row, k) => ({ kind: "step", name: names[row], colour: COLOURS[k], values: rowOf(matrix, row, columns) }));
    place.hidden = !picked.length || columns < 2;
    if (sort.drawn) sort.drawn.setTraces(traces);
    else if (!place.hidden) {
      place.append(element("p", {}, element("b", {}, spec.title), " ", element("span", { className: "muted" }, spec.note)));
      sort.drawn = new Chart(place, { ...spec, traces }, sort.clock);
    }
    sort.onChange?.(picked);
    this.facts.replaceChildren(...this.sorts.flatMap((each) => each.picked.map((row) => {
      const remove = () => {
        each.picked = each.picked.filter((other) => other !== row);
        this.show(each);
      };
      const facts = each.facts(row).map((pair) => pair.join(": ").replace(/ (\(.*\)): (.*)/, (_, unit, text) => `: ${text}\u00a0${unit.slice(1, -1)}`)).join(" · ");
      const name = (each.noun === "bus" ? "bus " : "") + each.names[row];
      return element("p", {}, button("×", remove, { title: "Remove" }), " ", element("b", {}, name), " ", element("span", { className: "muted" }, facts));
    })));
  }
}
