// The live page: it asks for the run's status twice a second, until the run ends.

const STATES = {
  lost: "#c9514f",
  silent: "#e8912d",
  slow: "#c7b33e",
  waiting: "#9aa3ad",
  connected: "#3f9b6b",
};
const MEANINGS = { lost: "the market has given it up", silent: "nothing is heard of it", slow: "its bid is late", waiting: "it has not joined" };

const headline = Object.assign(document.querySelector("h1"), { className: "waiting", textContent: "Starting up." });
const progress = element("progress", { max: 1, value: 0 });
const figures = element("table", { id: "figures" });
progress.style.width = "100%";
document.body.append(progress, figures);

function section(title, caption) {
  const note = element("p", { className: "muted" }, caption);
  const made = element("section", {}, element("h2", {}, title), note);
  document.body.append(made);
  return made;
}

function liveChart(title, caption, spec, traces) {
  const place = section(title, caption);
  const blank = traces.map((trace) => ({ values: [], low: trace.kind === "band" ? [] : null, ...trace }));
  return Object.assign(new Chart(place, { title, height: 200, xLabel: "round", ...spec, traces: blank }), { place });
}

const line = (name, colour, width) => ({ kind: "line", name, colour, width });
const roster = element("div", { id: "agents" });
section("Agents", "").append(roster);
const priceChart = liveChart("Prices", "Those announced in each round, over all buses and slots.", {}, [
  line("mean", COLOURS[0]), line("highest", "#a5c3e6"), line("lowest", "#a6cf8c"),
]);
const balanceChart = liveChart("Imbalance and price gap", "As shares. An auction clears when both fall to the tolerance.", { log: true }, [
  line("imbalance", COLOURS[0]), line("price gap", COLOURS[1]), line("tolerance", "#1d242b", 0.8),
]);
const gapChart = liveChart("Commitment gap", "How far the best commitment may be from the optimum, as a share.", { log: true }, [line("gap", COLOURS[2])]);
const settledChart = liveChart("Periods settled", "The mean price of each.", { xLabel: "period" }, [{ kind: "step", name: "price", colour: COLOURS[0] }]);
gapChart.place.hidden = settledChart.place.hidden = true;

let rosterShown = "";

function showAgents({ agents, counts }) {
  const shown = JSON.stringify([agents, counts]);
  if (shown === rosterShown) return;
  rosterShown = shown;
  roster.replaceChildren(...Object.entries(STATES).filter(([state]) => counts[state]).map(([state, colour]) => {
    const names = agents.filter(([, own]) => own === state).map(([name]) => name);
    const more = counts[state] > names.length ? `, and ${number(counts[state] - names.length)} more` : "";
    const title = element("summary", { title: MEANINGS[state] ?? "" }, swatch(colour), `${number(counts[state])} ${state}`);
    return element("details", { className: state, open: names.length <= 30 }, title, element("p", { className: "muted" }, names.join(", ") + more));
  }));
}

function show(status) {
  const { step, steps, rounds, recent, tolerance, settled, periods } = status;
  const [imbalance, priceGap, gap, lowest, mean, highest] = recent;
  const last = (values) => values.findLast((value) => value != null);
  const rows = [
    ["Auctions held", `${number(step)} of ${number(steps)}`],
    ["Periods settled", `${number(settled)} of ${number(periods)}`],
    ["Rounds", number(rounds)],
    ["Imbalance", last(imbalance)?.toExponential(1)],
    ["Latest mean price", number(last(mean), largest([...status.prices, 1e-7]))],
    ["Commitment gap", last(gap) == null ? "" : `${(100 * last(gap)).toPrecision(3)}%`],
  ].filter(([, text]) => text);
  figures.replaceChildren(...rows.map((cells) => element("tr", {}, ...cells.map((text) => element("td", {}, text)))));
  headline.textContent = rounds ? `Clearing auction ${number(Math.min(step + 1, steps))} of ${number(steps)}.` : "Waiting for the agents.";
  progress.value = step / steps;
  showAgents(status);

  const first = rounds - mean.length + 1;
  const traces = (...lists) => lists.map((values) => ({ values }));
  const floored = (values) => values.map((value) => (value == null ? null : Math.max(value, tolerance / 100)));
  priceChart.setValues(traces(mean, highest, lowest), first);
  balanceChart.setValues(traces(floored(imbalance), floored(priceGap), mean.map(() => tolerance)), first);
  if (last(gap) != null) gapChart.place.hidden = false;
  gapChart.setValues(traces(floored(gap)), first);
  settledChart.place.hidden = !settled;
  settledChart.block = status.block;
  settledChart.setValues(traces(status.prices));
}

async function poll(failures = 0) {
  let news;
  try {
    news = await (await fetch(`${location.pathname.replace(/\/$/, "")}/status`)).json();
  } catch {
    if (failures < 3) return setTimeout(poll, 1000, failures + 1);
    news = { ending: { headline: "The run no longer answers. This is how it last stood.", failed: true } };
  }
  if (news.status) show(news.status);
  if (!news.ending) return setTimeout(poll, 500);
  Object.assign(headline, { textContent: news.ending.headline, className: news.ending.failed ? "failed" : "" });
}

poll();
