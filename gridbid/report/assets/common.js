// What every part of a page shares. Users' text only ever goes into text nodes.

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function button(text, onclick, properties = {}) {
  return element("button", { type: "button", onclick, ...properties }, text);
}

function swatch(colour) {
  const made = element("i", { className: "swatch" });
  made.style.background = colour;
  return made;
}

function decoded(base64, Type = Float32Array) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let k = 0; k < text.length; k++) bytes[k] = text.charCodeAt(k);
  return new Type(bytes.buffer);
}

function rowOf(matrix, row, columns) {
  return matrix.subarray(row * columns, (row + 1) * columns);
}

function largest(values) {
  let most = 0;
  for (const value of values) if (Math.abs(value) > most) most = Math.abs(value);
  return most;
}

// What is tiny beside `scale` is below the run's tolerance, and is shown as 0.
function number(value, scale = 0) {
  if (value == null || Number.isNaN(value)) return "";
  const size = Math.abs(value);
  if (size <= 1e-5 * scale || !size) return "0";
  if (size < 1e-4 || size >= 1e15) return value.toExponential(1);
  return value.toLocaleString("en-US", size >= 1e4 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 5 });
}

const tip = element("aside", { id: "tip", hidden: true, role: "tooltip" });
document.body.append(tip);
addEventListener("scroll", hideTip, { passive: true });

// Each line is a name, a value, and perhaps a colour.
function showTip(x, y, title, lines) {
  const rows = lines.map(([name, value, colour]) =>
    element("div", {}, element("span", {}, colour ? swatch(colour) : "", name), element("span", {}, value)));
  tip.replaceChildren(element("b", {}, title), ...rows);
  tip.hidden = false;
  tip.style.left = "0";
  const { offsetWidth: width, offsetHeight: height } = tip;
  const room = document.documentElement.clientWidth;
  tip.style.left = `${Math.max(2, x + 14 + width < room ? x + 14 : x - 14 - width)}px`;
  tip.style.top = `${Math.max(2, Math.min(y + 14, innerHeight - height - 2))}px`;
}

function hideTip() {
  tip.hidden = true;
}

function csvCell(value) {
  if (typeof value !== "string") return value == null || Number.isNaN(value) ? "" : String(value);
  // A spreadsheet would take such text for a formula.
  const text = /^\s*[=+\-@'\uff1d\uff0b\uff0d\uff20]/.test(value) ? `'${value}` : value;
  return /[",\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

// Seven digits are all that single precision holds.
function single(value) {
  return Number(value.toPrecision(7));
}

function csvButton(title, rows) {
  const save = () => {
    const lines = rows().map((row) => `${row.map(csvCell).join(",")}\n`);
    const href = URL.createObjectURL(new Blob(lines, { type: "text/csv" }));
    const name = title.toLowerCase().replace(/\(.*/, "").replace(/[^a-z0-9]+/g, " ").trim();
    element("a", { href, download: `${name.replaceAll(" ", "-") || "data"}.csv` }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60000);
  };
  return button("CSV", save, { className: "last", title: "Download this data" });
}
