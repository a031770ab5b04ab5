// A generator with the hourly cost cost_linear*u + cost_quadratic*u^2, for u in 0..max_power.
// It may offer one reserve, and have emissions.
// It follows docs/protocol.md, and uses that page's symbols.
//
//   npm install && node agent.mjs parties/agents/NAME
//
// Exit codes: 0 cleared, 2 bad folder or refused, 3 not cleared, 4 the ISO was lost.
import { randomUUID } from "node:crypto";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { decode, encode } from "@msgpack/msgpack";
import { Dealer, Subscriber } from "zeromq";

const R = 1e5; // The best response below is exact.
const FEATURES = ["emissions", "joining", "live", "price_limits", "unequal_periods"];
const clip = (x, low, high) => Math.min(Math.max(x, low), high);

function fail(code, reason) {
  console.error(reason);
  process.exit(code);
}

// Just enough TOML for what `gridbid split` writes: an inline table becomes JSON first.
function readValue(text) {
  if (!text.startsWith("{")) return Number(text); // A list reads as NaN.
  return JSON.parse(text.replace(/(?:"([^"]*)"|([\w-]+)) *=/g, '"$1$2":'));
}

function readTables(path) {
  const tables = [{ name: "", fields: {} }];
  for (const line of readFileSync(path, "utf8").split(/\r?\n/)) {
    const header = line.match(/^\s*\[+([\w.]+)\]+\s*(#.*)?$/);
    const [, key, text, rest] = line.match(/^\s*([\w.]+)\s*=\s*(?:"(.*?)"|([^#]+))/) ?? [];
    if (header) tables.push({ name: header[1], fields: {} });
    else if (key) tables.at(-1).fields[key] = text ?? readValue(rest);
  }
  return tables;
}

function readFolder(folder) {
  const tables = readTables(join(folder, "agent.toml"));
  const keys = readTables(join(folder, "secret.key"))[0].fields;
  const iso = tables.find(({ name }) => name === "iso")?.fields;
  if (!iso?.host || !iso.port || !iso.key) throw Error("[iso] needs host, port and key");
  if (!keys.public || !keys.secret) throw Error("secret.key needs public and secret");
  const [own, extra] = tables.filter(({ name }) => /^agents\b/.test(name));
  if (!own || extra?.name === "agents") throw Error("there must be one [[agents]] table");
  const { name, kind, bus, reserves = {}, ...numbers } = own.fields;
  const { max_power, cost_linear = 0, cost_quadratic = 0, emissions = 0, ...others } = numbers;
  if (kind !== "generator") throw Error(`kind must be "generator", not "${kind}"`);
  // Ignoring a field, such as a ramp limit, would bid power that the plant cannot deliver.
  const unknown = Object.keys(others)[0] ?? extra?.name;
  if (unknown) throw Error(`this agent does not support ${unknown}`);
  const [reserve, second] = Object.entries(reserves).map(([name, offer]) => {
    return { max: max_power, cost: 0, ...offer, name };
  });
  if (second) throw Error("this agent does not support more than one reserve");
  const offer = reserve && { max: reserve.max, cost: reserve.cost };
  const checked = { max_power, cost_linear, cost_quadratic, emissions, ...offer };
  for (const [key, value] of Object.entries(checked)) {
    if (!Number.isFinite(value)) throw Error(`${key} must be one number`);
    if (value < 0 && key !== "cost_linear") throw Error(`${key} must not be negative`);
  }
  const plant = { name, max: max_power, a: cost_linear, b: cost_quadratic, k: emissions, reserve };
  return { iso, keys, plant };
}

// A msgpack bin may start at any byte, so a Float64Array cannot view it.
function floats(bin) {
  const bytes = Buffer.from(bin);
  return Array.from({ length: bytes.length / 8 }, (_, i) => bytes.readDoubleLE(8 * i));
}

function bin(numbers) {
  const bytes = Buffer.alloc(8 * numbers.length);
  numbers.forEach((x, i) => bytes.writeDoubleLE(x, 8 * i));
  return bytes;
}

// The bidding rule for one product, in every slot.
class Lines {
  constructor(size) {
    this.size = size || 1; // Slopes must be positive, even for a plant that is out of service.
  }

  // Takes a round's prices, and moves the anchors.
  hear(prices, { scale, mix }) {
    // Starting from terms.origin instead of 0 would save rounds, but not change the result.
    const s = (0.3 * this.size) / scale;
    if (!this.slots) {
      this.slots = prices.map((p) => ({ p, z: 0, s, A: 0, B: 0, u: 0, g: p, past: [] }));
    } else {
      const weights = floats(mix);
      this.slots.forEach((slot, i) => {
        const bids = slot.past.slice(-weights.length);
        const mixed = (key) => weights.reduce((sum, w, k) => sum + w * bids[k][key], 0);
        slot.p = prices[i];
        slot.z = mixed("u") + 0.6 * slot.s * (slot.p - mixed("g"));
        slot.s *= this.scale / scale;
      });
    }
    this.scale = scale;
  }

  // Turns the best response into linear supply functions, and adapts their slopes.
  bid(best, { scale, pace = 1 }) {
    const size = (this.size = best.reduce((x, y) => Math.max(x, y), this.size));
    this.slots.forEach((slot, i) => {
      const { p, z, s } = slot;
      const [u, e] = [best[i], 1e-9 * scale];
      const g = p - (u - z) / s;
      slot.A = slot.A / 2 + (u - slot.u) ** 2;
      slot.B = slot.B / 2 + (g - slot.g) ** 2;
      const seen = Math.sqrt((slot.A + (e * s) ** 2) / (slot.B + e ** 2));
      const t = clip(seen, s / (1 + pace / 2), s * (1 + 2 * pace));
      const held = u === slot.u ? Math.max(u, 1e-12 * size) : size;
      slot.s = clip(t, (0.3 * held) / scale / R, ((0.3 * size) / scale) * R);
      Object.assign(slot, { u, g, past: [...slot.past.slice(-9), { u, g }] });
    });
    const all = (key) => bin(this.slots.map((slot) => slot[key]));
    return { quantity: all("u"), price: all("g"), slope: all("s") };
  }
}

// An hour's gain from x is slope*x - curve*x^2/2. These are a product's part of the two.
const gain = ({ p, z, s }) => ({ slope: p + z / s, curve: 1 / s });

// The best power u and reserve r in one slot, given the gain from each.
function respond(plant, power, reserve) {
  const u = clip(power.slope / power.curve, 0, plant.max);
  if (!reserve) return [u];
  const most = Math.min(plant.reserve.max, plant.max);
  const r = clip(reserve.slope / reserve.curve, 0, most);
  if (r <= (reserve.up ? plant.max - u : u)) return [u, r];
  // The room binds, so r is max - u for an upward reserve, and u for a downward one.
  const pull = reserve.up ? plant.max * reserve.curve - reserve.slope : reserve.slope;
  const best = (power.slope + pull) / (power.curve + reserve.curve);
  if (!reserve.up) return Array(2).fill(clip(best, 0, most));
  const shared = clip(best, plant.max - most, plant.max);
  return [shared, plant.max - shared];
}

// One supply function for the whole auction, from those of its slots.
function allowanceOffer({ slots }, k, terms) {
  const chances = floats(terms.slots.probability);
  const w = floats(terms.slots.hours).map((hours, i) => hours * chances[i]);
  const sum = (value) => slots.reduce((total, slot, i) => total + w[i] * value(slot), 0);
  return {
    quantity: bin([-k * sum(({ u }) => u)]),
    slope: bin([k * k * sum(({ s }) => s)]),
    price: bin([-sum(({ s, g }) => s * g) / sum(({ s }) => s) / k]),
    unrest: bin([sum(({ g, p }) => Math.abs(g - p)) / sum(() => 1) / k]),
  };
}

// Returns the function that bids in each round. With no state, every slot stands alone.
function openAuction(plant, { terms, emissions_price = 0 }, row) {
  const count = terms.slots.period.length / 4;
  const costs = [plant.a + plant.k * emissions_price, plant.b, plant.reserve?.cost];
  const [a, b, c] = terms.costs ? costs : [0, 0, 0];
  const products = terms.products ?? [];
  const offered = products.findIndex((x) => x.kind !== "allowance" && x.name === plant.reserve?.name);
  if (plant.reserve && offered < 0) fail(2, `The ISO does not trade ${plant.reserve.name}.`);
  const up = products[offered]?.kind === "up";
  const energy = new Lines(plant.max);
  const reserve = plant.reserve && new Lines(Math.min(plant.reserve.max, plant.max));
  const capped = plant.k > 0 && products.at(-1)?.kind === "allowance";
  const allowances = capped ? new Lines(plant.max) : undefined;
  const agents = Buffer.alloc(4); // The ints [0]: the first of this key's agents.

  return (call) => {
    const p = floats(call.prices).slice(row * count, (row + 1) * count);
    if (terms.bare) {
      const best = (x) => (x > a ? Math.min((x - a) / (2 * b), plant.max) : 0);
      return { quantity: bin(p.map(best)) };
    }
    const others = floats(call.product_prices ?? []);
    energy.hear(p, call);
    reserve?.hear(others.slice(offered * count, (offered + 1) * count), call);
    allowances?.hear(Array(count).fill(-plant.k * others.at(-1)), call);

    const best = p.map((_, i) => {
      const power = { slope: -a, curve: 2 * b };
      for (const lines of [energy, allowances].filter(Boolean)) {
        power.slope += gain(lines.slots[i]).slope;
        power.curve += gain(lines.slots[i]).curve;
      }
      const held = reserve && gain(reserve.slots[i]);
      return respond(plant, power, held && { up, slope: held.slope - c, curve: held.curve });
    });
    const [u, r] = [0, 1].map((column) => best.map((pair) => pair[column]));
    const offers = [];
    if (reserve) offers.push({ product: offered, agents, ...reserve.bid(r, call) });
    if (allowances) {
      allowances.bid(u, call);
      const product = products.length - 1;
      offers.push({ product, agents, ...allowanceOffer(allowances, plant.k, terms) });
    }
    return { ...energy.bid(u, call), ...(offers.length ? { offers } : {}) };
  };
}

function trade({ iso, keys, plant }) {
  const own = { curvePublicKey: keys.public, curveSecretKey: keys.secret };
  const curve = { curveServerKey: iso.key, ...own };
  const calls = new Subscriber({ ...curve, linger: 0 });
  const line = new Dealer({ ...curve, linger: 2000, sendTimeout: 0 });
  calls.subscribe();
  calls.connect(`tcp://${iso.host}:${iso.port}`);
  line.connect(`tcp://${iso.host}:${iso.port + 1}`);

  const session = randomUUID();
  let [run, row, grace] = ["", 0, Infinity]; // The ISO may start later, so wait for its welcome.
  let [sentAt, heardAt] = [-Infinity, 0];
  let last, bid, has;
  let step = 0; // In a live market, that of the next award.
  const now = () => performance.now() / 1000;

  function send(message) {
    sentAt = now();
    // A full queue may drop this: the ISO repeats each call until it is answered.
    line.send(encode({ v: 1, ...message })).catch((error) => {
      if (error.code !== "EAGAIN") throw error;
    });
  }
  const stored = () => has?.includes("live") && { step };
  const hello = () => send({ type: "hello", session, run, ...(has && { has }), ...stored() });

  // With no state to move on, it only reports each award. After a restart it is sent them all again.
  function settle({ terms, first, power, cut, prices }) {
    if (terms.step !== step && !(first && !step)) return;
    const price = floats(prices)[(row * terms.slots.period.length) / 4];
    const taken = 1 + Math.min(cut ? floats(cut)[row] : 0, 0);
    console.log(`Period ${terms.step}: ${floats(power)[0] * taken} at ${price}.`);
    step = terms.step + 1;
    hello();
  }

  // Bids are quick, so a timer on the same thread is enough to show signs of life.
  const pulse = setInterval(() => {
    if (now() - heardAt > grace) fail(4, `The ISO was silent for ${grace} s.`);
    if (now() - sentAt >= Math.min(grace / 5, 1)) hello();
  }, 20);

  function answer(call) {
    if (call.run !== run || call.seq < last?.seq) return;
    if (call.seq !== last?.seq) {
      if (call.type === "open") bid = openAuction(plant, call, row);
      if (!bid && call.type !== "end") return;
      const bids = call.type === "open" || call.type === "prices";
      last = { run, seq: call.seq, ...(bids ? { type: "bid", ...bid(call) } : { type: "ack" }) };
    }
    send(last);
    if (call.type === "end") {
      console.log(`The market ended: ${call.status}.`);
      // Not process.exit(), which could drop the ack: closing lingers until it has left.
      process.exitCode = { cleared: 0, interrupted: 4 }[call.status] ?? 3;
      clearInterval(pulse);
      calls.close();
      line.close();
    }
  }

  function hear(message) {
    heardAt = now();
    if (message.type === "refusal") fail(2, `The ISO refused: ${message.reason}`);
    if (message.type === "welcome" && message.run !== run) {
      if (message.agents.length !== 1) fail(2, "This key must bid for one agent only.");
      [run, row, grace] = [message.run, message.rows[0], message.grace];
      has = message.needs?.filter((name) => FEATURES.includes(name));
      last = bid = undefined; // A restarted ISO counts seq anew, and opens its auction again.
      console.log(`Joined as ${message.agents[0]}.`);
      hello();
    }
    if (message.type === "settled" && message.run === run) settle(message);
    if (["open", "prices", "award", "end"].includes(message.type)) answer(message);
  }

  console.log(`${plant.name} is waiting for the ISO at ${iso.host}:${iso.port}.`);
  [calls, line].forEach(async (socket) => {
    for await (const frames of socket) if (!line.closed) hear(decode(frames.at(-1)));
  });
}

if (process.argv.length !== 3) fail(2, "Usage: node agent.mjs FOLDER");
try {
  trade(readFolder(process.argv[2]));
} catch (error) {
  fail(2, `${process.argv[2]}: ${error.message}`);
}
