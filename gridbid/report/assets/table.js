// A table that sorts and filters. It draws only the rows that are shown.

const SHOWN_ROWS = 15;

function cellText(value, decimals) {
  if (typeof value !== "number") return value ?? "";
  if (decimals == null) return number(value);
  const text = value.toLocaleString("en-US", { minimumFractionDigits: decimals, maximumFractionDigits: decimals });
  return /[1-9]/.test(text) ? text : text.replace("-", "");
}

class Table {
  constructor(parent, spec) {
    this.spec = spec;
    const { header, columns, numeric, noun, choice } = spec;
    this.order = columns[0].map((_, row) => row);
    this.limit = this.order.length <= 2 * SHOWN_ROWS ? Infinity : SHOWN_ROWS;
    const refresh = () => this.draw();
    this.filter = element("input", { type: "search", placeholder: `Filter ${noun}`, ariaLabel: `Filter ${noun}`, oninput: refresh });
    this.filter.hidden = this.order.length <= 5;
    if (choice) {
      const options = choice.names.map((name, k) => element("option", { value: k }, name));
      this.chosen = element("select", { ariaLabel: choice.label, onchange: refresh }, ...options);
      this.chosen.disabled = options.length < 2;
    }
    this.heads = header.map((name, k) => element("th", { className: numeric[k] ? "n" : "" }, button(name, () => this.sort(k))));
    this.body = element("tbody");
    this.more = button("", () => {
      this.limit *= 10;
      this.draw();
    });
    this.found = element("span", { className: "muted" });
    const rows = () => [header, ...this.matches().map((row) => columns.map((column) => column[row]))];
    const table = element("table", { className: "sortable" }, element("thead", {}, element("tr", {}, ...this.heads)), this.body);
    parent.replaceChildren(
      element("div", { className: "controls" }, this.chosen ?? "", this.filter),
      element("div", { className: "scroll" }, table),
      element("div", { className: "controls" }, this.more, this.found, csvButton(noun, rows)),
    );
    this.draw();
  }

  sort(k) {
    const { columns, numeric } = this.spec;
    const [first, second] = numeric[k] ? ["descending", "ascending"] : ["ascending", "descending"];
    const way = this.heads[k].ariaSort === first ? second : first;
    this.heads.forEach((head, index) => (head.ariaSort = index === k ? way : null));
    const words = new Intl.Collator("en", { numeric: true }).compare;
    const compare = (a, b) => (typeof a === "number" && typeof b === "number" ? a - b : words(a, b));
    const sign = way === "ascending" ? 1 : -1;
    const values = columns[k];
    this.order.sort((a, b) => (values[a] == null) - (values[b] == null) || sign * compare(values[a], values[b]));
    this.draw();
  }

  matches() {
    const { columns, numeric, choice } = this.spec;
    const words = this.filter.value.toLowerCase().split(/\s+/).filter(Boolean);
    const texts = columns.filter((_, k) => !numeric[k] || !k);
    const has = (row) => words.every((word) => texts.some((column) => String(column[row] ?? "").toLowerCase().includes(word)));
    return this.order.filter((row) => (!choice || choice.of[row] === this.chosen.selectedIndex) && has(row));
  }

  draw() {
    const { columns, numeric, decimals, noun, bar } = this.spec;
    const rows = this.matches();
    const reach = bar == null ? 0 : largest(rows.map((row) => columns[bar][row]));
    const cell = (row, k) => {
      const value = columns[k][row];
      const made = element("td", { className: numeric[k] ? "n" : "" }, cellText(value, decimals[k]));
      if (String(value).length <= 24) made.style.whiteSpace = "nowrap";
      if (k === bar && reach) {
        const [from, to] = [50, 50 + (50 * value) / reach].sort((a, b) => a - b);
        const colour = value > 0 ? "#a5c3e6" : "#f3c08a";
        made.classList.add("bar");
        made.style.backgroundImage = `linear-gradient(90deg, #0000 ${from}%, ${colour} ${from}% ${to}%, #0000 ${to}%)`;
      }
      return made;
    };
    const shown = rows.slice(0, this.limit);
    this.body.replaceChildren(...shown.map((row) => element("tr", {}, ...columns.map((_, k) => cell(row, k)))));
    this.more.hidden = shown.length === rows.length;
    this.more.textContent = "Show more";
    const rest = `${number(rows.length - shown.length)} more ${noun}`;
    this.found.textContent = !rows.length ? `No ${noun} match.` : this.more.hidden ? "" : rest;
  }

  // The other cells of the row whose first cell is this, as names and texts, unless they are 0.
  facts(name) {
    const { header, columns, decimals } = this.spec;
    const row = columns[0].indexOf(name);
    const all = header.map((title, k) => [title, cellText(columns[k][row], decimals[k])]);
    return all.slice(1).filter(([, text], k) => text && (!this.spec.numeric[k + 1] || /[1-9]/.test(text)));
  }
}
