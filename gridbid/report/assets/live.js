// The live page: it asks for the run's status twice a second, until the run ends.

const OLD_SECONDS = 3; // The ISO sends its status four times a second.
const REPLY_SECONDS = 5;

const STATES = {
  lost: "#c9514f",
  silent: "#e8912d",
  late: "#d9a62e",
  slow: "#c7b33e",
  waiting: "#9aa3ad",
  admitted: "#8fb8de",
  connected: "#3f9b6b",
  finished: "#2f6db3",
  revoked: "#5b6470",
};
const MEANINGS = {
  lost: "the market has given it up",
  silent: "nothing is heard of it",
  late: "it missed the last deadline, and keeps its plan",
  slow: "its bid is late",
  admitted: "it may join at any auction",
  revoked: "its key has been taken away",
  waiting: "it has not joined",
  finished: "the market has ended",
};
const ACTIVITIES = {
  clearing: "Clearing",
  "commitment search": "Searching for a commitment in",
  "infeasibility test": "Testing whether any dispatch can balance",
};

const headline = Object.assign(document.querySelector("h1"), { className: "waiting", textContent: "Starting up." });
const progress = element("progress", { max: 1, value: 0 });
const figures = element("table", { id: "figures" });
progress.style.width = "100%";
const age = element("p", { id: "age", hidden: true });
const content = element("main", {}, progress, figures);
document.body.append(age, content);

function section(title, caption) {
  const note = element("p", { className: "muted" }, caption);
  const made = element("section", {}, element("h2", {}, title), note);
  content.append(made);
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
const priceChart = liveChart("Prices", "Those announced in each of the latest rounds, over all buses and slots. Earlier auctions are to the left. Rounds of a search for a commitment are left blank.", {}, [
  line("mean", COLOURS[0]), line("highest", "#a5c3e6"), line("lowest", "#a6cf8c"),
]);
const balanceChart = liveChart("Imbalance and price gap", "As shares. An auction clears when both fall to the tolerance.", { log: true }, [
  line("imbalance", COLOURS[0]), line("price gap", COLOURS[1]), line("tolerance", "#1d242b", 0.8),
]);
const gapChart = liveChart("Commitment gap", "How far the best commitment may be from the optimum, as a share, in each round of a search.", { log: true }, [line("gap", COLOURS[2])]);
const settledChart = liveChart("Periods settled", "The mean price of each. A market with no end starts this chart again each time that its series repeat.", { xLabel: "period" }, [{ kind: "step", name: "price", colour: COLOURS[0] }]);
for (const chart of [priceChart, balanceChart, gapChart, settledChart]) chart.place.hidden = true;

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

const RESULTS = { converged: "converged", "best round": "took the best round", "kept plans": "kept the last plans" };

function clockRows({ clock, counts }) {
  const speed = clock.speed === 1 ? "real time" : `${number(clock.speed)} times real time`;
  const members = Object.entries(counts).filter(([state]) => !["revoked", "admitted"].includes(state));
  const gates = Object.entries(RESULTS).filter(([key]) => clock.results[key]).map(([key, words]) => `${number(clock.results[key])} ${words}`);
  const late = clock.missed.map(([name, times]) => `${name} (${number(times)})`).join(", ");
  const left = clock.seconds_to_gate;
  return [
    ["Clock", clock.time ? `${clock.time}, at ${speed}` : speed],
    ["Next gate", left == null ? "none" : left < 10 ? `in ${Math.max(left, 0).toFixed(1)} seconds` : `in ${duration(left)}`],
    ["Members", number(members.reduce((sum, [, count]) => sum + count, 0))],
    ["Gates closed", gates.join(", ") || "none"],
    ["Periods with a cut", number(clock.cut)],
    ["Longest delay past a gate", clock.longest_delay > 0 ? `${clock.longest_delay.toFixed(3)} seconds` : "none"],
    ["Deadlines missed", clock.missed_in_all ? `${number(clock.missed_in_all)}: ${late}` : "none"],
  ];
}

// Only the present auction's own figures. The charts hold the earlier ones.
function showFigures({ status, latest, ended, since_round: sinceRound }) {
  const { step, steps, rounds, settled, periods, clock } = status;
  const rows = [
    ...(clock ? clockRows(status) : [["Auctions held", `${number(step)} of ${number(steps)}`]]),
    ["Periods settled", clock?.endless ? number(settled) : `${number(settled)} of ${number(periods)}`],
    ["Rounds", number(rounds)],
  ];
  const add = (name, value, text) => rows.push([name, value == null ? (ended ? "none" : "none yet") : text(value)]);
  if (latest?.activity !== "commitment search") {
    add("Imbalance", latest?.imbalance, (value) => value.toExponential(1));
    add("Latest mean price", latest?.mean_price, (value) => number(value, 1e-7));
  }
  if (latest && "gap" in latest) {
    add("Cost of the best commitment", latest.cost, number);
    add("Lower bound on that cost", latest.bound, number);
    add("Commitment gap", latest.gap, (value) => `${(100 * value).toPrecision(3)}%`);
  }
  if (rounds && !ended && !clock && sinceRound > OLD_SECONDS) rows.push(["Time since the last round", duration(sinceRound)]);
  figures.replaceChildren(...rows.map((cells) => element("tr", {}, ...cells.map((text) => element("td", {}, text)))));
  progress.hidden = !steps;
  progress.value = steps ? step / steps : 0;
}

function showCharts(status) {
  const { rounds, recent, tolerance, settled } = status;
  const [imbalance, priceGap, gap, lowest, mean, highest] = recent;
  const first = rounds - mean.length + 1;
  const traces = (...lists) => lists.map((values) => ({ values }));
  balanceChart.spec.clip = gapChart.spec.clip = [tolerance / 100, Infinity];
  if (mean.some((value) => value != null)) priceChart.place.hidden = balanceChart.place.hidden = false;
  priceChart.setValues(traces(mean, highest, lowest), first);
  balanceChart.setValues(traces(imbalance, priceGap, mean.map(() => tolerance)), first);
  if (gap.some((value) => value != null)) gapChart.place.hidden = false;
  gapChart.setValues(traces(gap), first);
  settledChart.place.hidden = !settled;
  settledChart.block = status.block;
  settledChart.setValues(traces(status.prices));
}

function duration(seconds) {
  const [size, unit] = seconds < 120 ? [1, "seconds"] : seconds < 7200 ? [60, "minutes"] : [3600, "hours"];
  return `${Math.floor(seconds / size)} ${unit}`;
}

function activity({ status, latest, ended, checking }) {
  if (checking) return checking;
  if (!status) return "Starting up.";
  const { step, steps, counts, clock } = status;
  if (ended || (steps && step === steps)) return "The market has ended, and its results are being written.";
  if (clock?.seconds_to_gate != null) return `The market is live. The next gate is that of period ${number(step)}.`;
  if (counts.waiting) return "Waiting for the agents.";
  return `${ACTIVITIES[latest?.activity ?? "clearing"]} auction ${number(step + 1)} of ${number(steps)}.`;
}

let news = { age: 0 };
let heardAt = Date.now();

// On a timer of its own, since a run that is paused neither answers nor refuses.
function showHeadline() {
  const silence = (Date.now() - heardAt) / 1000;
  const seconds = silence + (news.status && !news.ended ? news.age : 0);
  const old = !news.ending && seconds > OLD_SECONDS;
  let [text, className] = [activity(news), "waiting"];
  if (news.ending) [text, className] = [news.ending.headline, news.ending.failed ? "failed" : ""];
  else if (old) {
    const unreachable = silence > OLD_SECONDS / 2;
    const cause = unreachable ? "The run may be paused or over, or the network may be down. This page keeps trying." : "The ISO may be paused, or very busy.";
    age.textContent = `These figures are ${duration(seconds)} old. ${cause}`;
    [text, className] = [unreachable ? "The run does not answer." : "The ISO has sent nothing new.", "old"];
  }
  Object.assign(headline, { className }, headline.textContent === text ? {} : { textContent: text });
  age.hidden = !old;
  content.classList.toggle("old", old);
}

async function poll() {
  try {
    const address = `${location.pathname.replace(/\/$/, "")}/status`;
    news = await (await fetch(address, { signal: AbortSignal.timeout(1000 * REPLY_SECONDS) })).json();
  } catch {
    return setTimeout(poll, 1000);
  }
  heardAt = Date.now();
  if (!news.ending) setTimeout(poll, 500);
  if (news.status) {
    showFigures(news);
    showAgents(news.status);
    showCharts(news.status);
  }
  showHeadline();
}

setInterval(showHeadline, 500);
document.addEventListener("visibilitychange", showHeadline); // A hidden tab's timers are slowed.
poll();
