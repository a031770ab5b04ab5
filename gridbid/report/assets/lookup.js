// Search for agents, buses and branches by name, and chart those that are picked.

const MOST_FOUND = 12;
const NOUNS = { agent: ["agent"], bus: ["bus"], branch: ["branch", "line", "link", "transformer"] };

function labelOf({ noun, names }, row) {
  return noun === "agent" ? names[row] : `${noun} ${names[row]}`;
}

// Lower is better, and null is no match. A word may also say what sort of thing is wanted.
function matchRank(name, words, nouns) {
  if (!words.length) return 0;
  const inName = words.filter((word) => name.includes(word));
  if (!words.every((word) => inName.includes(word) || nouns.includes(word))) return null;
  const own = name.split(/[\s_]+/);
  const whole = inName.filter((word) => own.includes(word)).length;
  const exact = name === inName.join(" ") || (whole === own.length && whole === inName.length);
  return exact ? 0 : 1 + inName.length - whole + !name.startsWith(inName[0]) / 2;
}

class Lookup {
  // Each of `sorts` has a noun, names, a matrix with a row for each name, and a chart's spec.
  constructor(parent, sorts, clock) {
    this.sorts = sorts.map((sort) => ({ ...sort, clock, folded: sort.names.map(folded), picked: [], place: element("div") }));
    const placeholder = `Name of an agent${sorts.length > 1 ? ", bus or branch" : ""}`;
    this.input = element("input", { type: "search", id: "search", size: 32, placeholder, ariaLabel: placeholder, oninput: () => this.search() });
    this.input.onkeydown = (event) => event.key === "Enter" && this.found.querySelector("button")?.click();
    this.found = element("div", { className: "controls found" });
    this.facts = element("div", { className: "facts" });
    parent.append(this.input, this.found, this.facts, ...this.sorts.map(({ place }) => place));
    this.search();
  }

  search() {
    const words = searchWords(this.input.value);
    const found = this.sorts.flatMap((sort) => sort.folded.flatMap((name, row) => {
      const rank = matchRank(name, words, NOUNS[sort.noun]);
      return rank == null ? [] : [{ sort, row, rank }];
    })).sort((a, b) => a.rank - b.rank);
    const offers = found.slice(0, MOST_FOUND).map(({ sort, row }) => button(labelOf(sort, row), () => this.pick(sort.noun, row)));
    const rest = found.length > MOST_FOUND ? `and ${number(found.length - MOST_FOUND)} more` : found.length ? "" : "Nothing has that name.";
    this.found.replaceChildren(...offers, element("span", { className: "muted" }, rest));
  }

  sort(noun) {
    return this.sorts.find((sort) => sort.noun === noun);
  }

  pick(noun, row) {
    const sort = this.sort(noun);
    if (!sort.picked.includes(row)) sort.picked = [...sort.picked, row].slice(-COLOURS.length);
    sort.onPick?.(row);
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
      return element("p", {}, button("×", remove, { title: "Remove" }), " ", element("b", {}, labelOf(each, row)), " ", element("span", { className: "muted" }, facts));
    })));
  }
}
