// Where to draw the buses of a network.

function neighbours(count, from, to) {
  const lists = Array.from({ length: count }, () => new Set());
  from.forEach((bus, branch) => {
    lists[bus].add(to[branch]);
    lists[to[branch]].add(bus);
  });
  return lists.map((list) => [...list]);
}

// The branches from `source` to each bus that `hops` does not hold yet.
function spread(lists, source, hops = new Int32Array(lists.length).fill(-1)) {
  hops[source] = 0;
  const queue = [source];
  for (const bus of queue) {
    for (const next of lists[bus]) {
      if (hops[next] >= 0) continue;
      hops[next] = hops[bus] + 1;
      queue.push(next);
    }
  }
  return hops;
}

// Makes distances on the page follow those in branches, by stochastic gradient descent on the
// stress. Far distances are taken to a few pivots alone, so that a large grid takes a moment.
function byTopology(lists) {
  const count = lists.length;
  const seen = spread(lists, 0);
  for (let bus = 1, last = 0; bus < count; bus++) {
    if (seen[bus] >= 0) continue;
    spread(lists, bus, seen);
    lists[bus].push(last); // Islands are drawn side by side.
    lists[last].push(bus);
    last = bus;
  }
  const pivots = [];
  const nearest = new Int32Array(count).fill(count);
  for (let pivot = 0; pivots.length < Math.min(count, count < 2000 ? 150 : 50); ) {
    const hops = spread(lists, pivot);
    pivots.push([pivot, hops]);
    hops.forEach((far, bus) => (nearest[bus] = Math.min(nearest[bus], far)));
    pivot = nearest.indexOf(largest(nearest));
  }
  let seed = 1;
  const random = () => (seed = (seed * 48271) % 2147483647) / 2147483647;
  const [x, y] = [0, 1].map(() => Float64Array.from(lists, random));
  const pull = (bus, other, wanted, share) => {
    const [dx, dy] = [x[bus] - x[other], y[bus] - y[other]];
    const move = Math.min(share, 0.5) * (wanted / (Math.sqrt(dx * dx + dy * dy) || 1e-9) - 1);
    x[bus] += move * dx;
    y[bus] += move * dy;
  };
  const widest = Math.max(largest(pivots[0][1]), 2) ** 2;
  for (let pass = 0; pass <= 40; pass++) {
    const step = widest * (0.02 / widest) ** (pass / 40);
    for (let k = 0; k < pivots.length; k++) {
      const [pivot, hops] = pivots[Math.floor(random() * pivots.length)];
      const weight = step * Math.sqrt(count / pivots.length);
      for (let bus = 0; bus < count; bus++) if (bus !== pivot) pull(bus, pivot, hops[bus], weight / hops[bus] ** 2);
    }
    lists.forEach((list, bus) => list.forEach((next, k) => {
      pull(bus, next, 1, step);
      if (k) pull(next, list[k - 1], 1.4, step / 4); // Or spurs from one bus would overlap.
    }));
  }
  return lengthwise(x, y);
}

// Turned so that the longer side lies across the page.
function lengthwise(x, y) {
  const mean = (values) => values.reduce((sum, value) => sum + value) / values.length;
  const [u, v] = [x, y].map((values) => ((middle) => values.map((value) => value - middle))(mean(values)));
  const angle = Math.atan2(2 * mean(u.map((a, k) => a * v[k])), mean(u.map((a, k) => a * a - v[k] ** 2))) / 2;
  const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
  return [u.map((a, k) => cos * a + sin * v[k]), u.map((a, k) => cos * v[k] - sin * a)];
}

// A bus with no coordinates goes beside its neighbours. In degrees, east is scaled to the latitude.
function byCoordinates(lists, x, y) {
  const known = [...x.keys()].filter((bus) => !Number.isNaN(x[bus]));
  const [xs, ys] = [x, y].map((values) => known.map((bus) => values[bus]).sort((a, b) => a - b));
  const nudge = 0.015 * (Math.max(xs.at(-1) - xs[0], ys.at(-1) - ys[0]) || 1);
  const place = (bus, nearX, nearY) => {
    [x[bus], y[bus]] = [nearX + nudge * Math.cos(2.4 * bus), nearY + nudge * Math.sin(2.4 * bus)];
    known.push(bus);
  };
  for (let done = 0; done < x.length; done++) {
    if (done === known.length) place(x.findIndex(Number.isNaN), xs[0] + nudge * (done % 60), ys[0] - 3 * nudge);
    for (const next of lists[known[done]]) if (Number.isNaN(x[next])) place(next, x[known[done]], y[known[done]]);
  }
  const degrees = largest(xs) <= 360 && largest(ys) < 85;
  const east = degrees ? Math.cos(((ys[0] + ys.at(-1)) * Math.PI) / 360) : 1;
  return [Float64Array.from(x, (value) => value * east), y];
}

// For each bus, a shift that sets it apart from those at the same place, such as the voltage
// levels of one substation. A shift of 1 is the distance between two such neighbours.
function shiftsApart(x, y) {
  const extent = (values) => largest(values.map((value) => value - values[0]));
  const cell = 1e-4 * Math.max(extent(x), extent(y)) || 1;
  const places = new Map();
  for (const bus of x.keys()) {
    const key = `${Math.round(x[bus] / cell)} ${Math.round(y[bus] / cell)}`;
    if (!places.has(key)) places.set(key, []);
    places.get(key).push(bus);
  }
  const shifts = [new Float64Array(x.length), new Float64Array(x.length)];
  for (const group of places.values()) {
    const count = group.length;
    if (count === 1) continue;
    group.forEach((bus, k) => {
      // A few stand in a ring, and more in a spiral.
      const [far, angle] = count <= 6 ? [0.5 / Math.sin(Math.PI / count), 1 + (2 * Math.PI * k) / count] : [0.62 * Math.sqrt(k + 0.5), 2.4 * k];
      [shifts[0][bus], shifts[1][bus]] = [far * Math.cos(angle), far * Math.sin(angle)];
    });
  }
  return shifts;
}
