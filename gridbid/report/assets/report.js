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
  if (networkMap) {
    const { spec: { buses, units, chart }, prices } = networkMap;
    const means = decoded(networkMap.spec.means);
    const facts = (row) => [[`${clock.periods > 1 ? "mean " : ""}price${units.price}`, number(means[row]) || "none"]];
    const onChange = (picked) => {
      networkMap.marked = new Set(picked);
      networkMap.draw();
    };
    sorts.push({ noun: "bus", names: buses, chart, matrix: prices, onChange, facts });
  }
  lookup = new Lookup(place, sorts, clock);
}

const BUILDERS = {
  chart: addChart,
  table: (place, spec) => (tables[spec.noun] = new Table(place, spec)),
  map: (place, spec) => (networkMap = new NetworkMap(place, spec, clock, (bus) => lookup.pick(lookup.sorts.at(-1), bus))),
  lookup: addLookup,
};

const places = document.querySelectorAll("[data-part]");
report.parts.forEach((spec, k) => BUILDERS[spec.part](places[k], spec));
const firstInTime = places[report.parts.findIndex((spec) => spec.inTime)];
if (firstInTime && clock.periods > 2) firstInTime.closest("section").before(clock.controls());
