// A table that sorts and filters. It draws only the rows that are shown.

const SHOWN_ROWS = 15;

function cellText(value, decimals) {
  if (typeof value !== "number") return value ?? "";
  if (decimals == null) return number(value);
  // A value that is small for its column gets up to three more decimals, to keep two digits.
  const needed = Math.abs(value) < 10 ** (-3 - decimals) ? 0 : 1 - Math.floor(Math.log10(Math.abs(value)));
  const most = Math.min(Math.max(needed, decimals), decimals + 3);
  const text = value.toLocaleString("en-US", { minimumFractionDigits: decimals, maximumFractionDigits: most });
  return /[1-9]/.test(text) ? text : text.replace("-", "");
}

class Table {
  // `onPick` is given the first cell of a row that is clicked.
  constructor(parent, spec, onPick) {
    Object.assign(this, { spec, onPick, limit: spec.shownRows ?? SHOWN_ROWS });
    const { header, numeric, noun, choice } = spec;
    const refresh = () => this.draw();
    this.filter = element("input", { type: "search", placeholder: `Filter ${noun}`, ariaLabel: `Filter ${noun}`, oninput: refresh });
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
    const table = element("table", { className: "sortable" }, element("thead", {}, element("tr", {}, ...this.heads)), this.body);
    parent.replaceChildren(
      element("div", { className: "controls" }, this.chosen ?? "", this.filter),
      element("div", { className: "scroll" }, table),
      element("div", { className: "controls" }, this.more, this.found, csvButton(() => spec.title, () => this.rows())),
    );
    this.arrange();
  }

  // The sorting and the filter stay as they are.
  setRows(rows) {
    this.spec.columns = this.spec.header.map((_, k) => rows.map((row) => row[k]));
    this.arrange();
  }

  sort(k) {
    const { numeric } = this.spec;
    const [first, second] = numeric[k] ? ["descending", "ascending"] : ["ascending", "descending"];
    const way = this.heads[k].ariaSort === first ? second : first;
    this.heads.forEach((head, index) => (head.ariaSort = index === k ? way : null));
    this.arrange();
  }

  arrange() {
    const { columns } = this.spec;
    if (this.ordered !== columns) [this.ordered, this.order] = [columns, [...columns[0].keys()]];
    this.filter.hidden = this.order.length <= 5 && !this.filter.value;
    const k = this.heads.findIndex((head) => head.ariaSort);
    if (k < 0) return this.draw();
    const words = new Intl.Collator("en", { numeric: true }).compare;
    const compare = (a, b) => (typeof a === "number" && typeof b === "number" ? a - b : words(a, b));
    const sign = this.heads[k].ariaSort === "ascending" ? 1 : -1;
    const values = columns[k];
    this.order.sort((a, b) => (values[a] == null) - (values[b] == null) || sign * compare(values[a], values[b]));
    this.draw();
  }

  matches() {
    const { columns, numeric, choice } = this.spec;
    const words = searchWords(this.filter.value);
    const texts = columns.filter((_, k) => !numeric[k] || !k);
    const has = (row) => words.every((word) => texts.some((column) => folded(column[row] ?? "").includes(word)));
    return this.order.filter((row) => (!choice || choice.of[row] === this.chosen.selectedIndex) && has(row));
  }

  // For a download. It begins with what all the rows share, such as their run or their period.
  rows() {
    const { header, columns, choice } = this.spec;
    const shared = choice ? [[choice.label.toLowerCase(), choice.names[this.chosen.selectedIndex]]] : (this.spec.shared?.() ?? []);
    const body = this.matches().map((row) => [...shared.map(([, value]) => value), ...columns.map((column) => column[row])]);
    return [[...shared.map(([name]) => name), ...header], ...body];
  }

  draw() {
    const { columns, numeric, decimals, noun, bar, links } = this.spec;
    const rows = this.matches();
    const reach = bar == null ? 0 : largest(rows.map((row) => columns[bar][row]));
    const cell = (row, k) => {
      const value = columns[k][row];
      const made = element("td", { className: numeric[k] ? "n" : "" }, cellText(value, decimals[k]));
      if (String(value).length <= 24) made.style.whiteSpace = "nowrap";
      if (!k && this.onPick) made.replaceChildren(button(made.textContent, null, { className: "pick" }));
      if (k === links?.column) made.replaceChildren(...links.of[row].flatMap(([text, href]) => [element("a", { href }, text), " "]));
      if (k === bar && reach) {
        const [from, to] = [50, 50 + (50 * value) / reach].sort((a, b) => a - b);
        const colour = value > 0 ? "#a5c3e6" : "#f3c08a";
        made.classList.add("bar");
        made.style.backgroundImage = `linear-gradient(90deg, #0000 ${from}%, ${colour} ${from}% ${to}%, #0000 ${to}%)`;
      }
      return made;
    };
    const shown = rows.length <= 2 * (this.spec.shownRows ?? SHOWN_ROWS) ? rows : rows.slice(0, this.limit);
    const picking = (row) => (this.onPick ? { className: "pick", onclick: () => this.onPick(columns[0][row]) } : {});
    this.body.replaceChildren(...shown.map((row) => element("tr", picking(row), ...columns.map((_, k) => cell(row, k)))));
    this.more.hidden = shown.length === rows.length;
    this.more.textContent = "Show more";
    const rest = `${number(rows.length - shown.length)} more ${noun}`;
    this.found.textContent = !rows.length ? `No ${noun} match.` : this.more.hidden ? "" : rest;
  }

  // The other cells of the row whose first cell is this, as names and texts, unless they are 0.
  facts(name) {
    const { header, columns, decimals } = this.spec;
    const row = columns[0].indexOf(name);
    if (row < 0) return [];
    const all = header.map((title, k) => [title, cellText(columns[k][row], decimals[k])]);
    return all.slice(1).filter(([, text], k) => text && (!this.spec.numeric[k + 1] || /[1-9]/.test(text)));
  }
}
