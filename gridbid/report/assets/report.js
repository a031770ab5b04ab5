// Brings the report's parts to life, from the data at the end of the page.

const report = JSON.parse(document.getElementById("data").textContent);
const clock = new Clock(report.clock);
const tables = {};
let networkMap, lookup;

function addChart(place, spec) {
  for (const trace of spec.traces) {
    trace.values = spec.heat ? Float32Array.from(decoded(trace.values, Uint8Array), (share) => share / 100) : decoded(trace.values);
    trace.low &&= decoded(trace.low);
  }
  return new (spec.heat ? HeatMap : Chart)(place, spec, clock);
}

function addLookup(place, spec) {
  const sorts = [];
  if (spec.agents) {
    const { names, power, chart } = spec.agents;
    sorts.push({ noun: "agent", names, chart, matrix: decoded(power), facts: (row) => tables.agents?.facts(names[row]) ?? [] });
  }
  if (networkMap) sorts.push(busSort(networkMap.grid), branchSort(networkMap.grid));
  lookup = new Lookup(place, sorts, clock);
}

function busSort({ spec, buses, units, prices }) {
  const means = decoded(spec.means);
  const facts = (row) => [[`${clock.periods > 1 ? "mean " : ""}price${units.price}`, number(means[row]) || "none"]];
  return { noun: "bus", names: buses, chart: spec.priceChart, matrix: prices, facts, onChange: (picked) => networkMap.mark(picked) };
}

// Picking a branch also charts the prices at its two ends.
function branchSort({ spec, buses, branches, flows, from, to }) {
  const facts = (row) => {
    const congestion = tables.branches?.facts(branches[row]) ?? [];
    return congestion.length ? congestion : [["from", buses[from[row]]], ["to", buses[to[row]]], ["never at a limit"]];
  };
  const onPick = (row) => {
    for (const end of [from, to]) lookup.pick("bus", end[row]);
    networkMap.focus(row);
  };
  return { noun: "branch", names: branches, chart: spec.flowChart, matrix: flows, facts, onPick };
}

// What a click on a table's row does, by the sort of thing that its first cell names.
const PICKS = {
  branch(name) {
    networkMap?.focus(networkMap.grid.branches.indexOf(name));
    networkMap?.canvas.scrollIntoView({ block: "center" });
  },
  agent(name) {
    const row = lookup?.sort("agent").names.indexOf(name) ?? -1;
    if (row < 0) return;
    lookup.pick("agent", row);
    lookup.facts.scrollIntoView({ block: "center" });
  },
};

function addMap(place, spec) {
  const grid = new Grid(spec, clock);
  networkMap = new NetworkMap(place, grid, (bus) => lookup.pick("bus", bus));
  if (spec.ranking.branch) new Ranking(place, grid, PICKS.branch);
}

const BUILDERS = {
  chart: addChart,
  table: (place, spec) => (tables[spec.noun] = new Table(place, spec, PICKS[spec.picks])),
  map: addMap,
  lookup: addLookup,
};

const places = document.querySelectorAll("[data-part]");
report.parts.forEach((spec, k) => BUILDERS[spec.part](places[k], spec));
const firstInTime = places[report.parts.findIndex((spec) => spec.inTime)];
if (firstInTime && clock.periods > 2) firstInTime.closest("section").before(clock.controls());
