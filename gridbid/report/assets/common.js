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

// Rounding is what is tiny both in itself and beside `scale`. So one huge price hides no small one.
function cleaned(value, scale) {
  return Math.abs(value) <= 1e-5 * Math.min(scale, 1) ? 0 : value;
}

function number(value, scale = 0) {
  if (value == null || Number.isNaN(value)) return "";
  const size = Math.abs(cleaned(value, scale));
  if (!size) return "0";
  if (size < 1e-4 || size >= 1e15) return value.toExponential(1);
  return value.toLocaleString("en-US", size >= 1e4 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 5 });
}

// Without case or accents.
function folded(text) {
  return String(text).normalize("NFKD").replace(/[\u0300-\u036f]/g, "").toLowerCase();
}

// What to search for, in any order. Messages put quotes around names, and a pasted one keeps them.
function searchWords(text) {
  return folded(text).split(/\s+/).map((word) => word.replace(/^['"‘“]+(?=.)|(?<=.)['"’”,]+$/g, "")).filter(Boolean);
}

const tip = element("aside", { id: "tip", hidden: true, role: "tooltip" });
document.body.append(tip);
addEventListener("scroll", hideTip, { passive: true });

// Each line is a name, a value, and perhaps a colour. A line of plain text is a further title.
function showTip(x, y, title, lines) {
  const rows = lines.map((line) => {
    if (typeof line === "string") return element("div", {}, element("b", {}, line));
    const [name, value, colour] = line;
    return element("div", {}, element("span", {}, colour ? swatch(colour) : "", name), element("span", {}, value));
  });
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

// The file's name begins with "report-", so that it is not taken for one of the result tables.
function csvButton(title, rows) {
  const save = () => {
    const lines = rows().map((row) => `${row.map(csvCell).join(",")}\n`);
    const href = URL.createObjectURL(new Blob(lines, { type: "text/csv" }));
    const words = title().toLowerCase().replace(/ \([^(]*\)$/, "").match(/[\p{L}\p{N}]+/gu) ?? [];
    element("a", { href, download: `${["report", ...words].join("-").slice(0, 60)}.csv` }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60000);
  };
  return button("CSV", save, { className: "last", title: "Download this data" });
}
