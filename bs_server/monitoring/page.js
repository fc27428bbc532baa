// Polls the server once a second and redraws. Names only ever go into textContent.
"use strict";

const POLL_MS = 1000;
const GIVE_UP_MS = 3000;
const TAIL_LETTERS = 8;
const PLOT = { left: 48, right: 356, top: 10, bottom: 110 };
const CHARTS = [
  { key: "completion", title: "Tasks completed", unit: "%", ceiling: 100 },
  { key: "running", title: "Calls running", unit: "", ceiling: 1, work: true },
  { key: "wait", title: "Time to a grant", unit: " ms", ceiling: 1, work: true },
  { key: "energy", title: "Energy saved a slot", unit: " mJ", ceiling: 0 },
  { key: "utilisation", title: "Server utilisation", unit: "%", ceiling: 100 },
  { key: "price", title: "Clearing price", unit: "", ceiling: 0 },
  { key: "lateness", title: "Late reports", unit: "%", ceiling: 1 },
];

const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 }).format;
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const short = (value) => (Math.abs(value) < 1e15 ? compact.format(value) : value.toExponential(0));
const precise = (value) => (value === null ? "–" : String(Number(value.toPrecision(5))));
const mean = (value, unit = "") => (value === null ? "–" : short(value) + unit);
const byName = new Intl.Collator("en", { numeric: true }).compare;
const element = (id) => document.getElementById(id);
const show = (id, text) => { element(id).textContent = text; };

for (const chart of CHARTS) {
  chart.card = element("chart").content.firstElementChild.cloneNode(true);
  chart.card.id = chart.key;
  chart.card.classList.toggle("work", chart.card.hidden = Boolean(chart.work));
  chart.card.querySelector("h2").textContent = chart.title;
  chart.card.querySelector("svg").setAttribute("aria-label", `${chart.title} over time`);
  element("charts").append(chart.card);
}

// The next round number outwards from zero.
function rounded(value) {
  if (value === 0) return 0;
  const power = 10 ** Math.floor(Math.log10(Math.abs(value)));
  const step = [1, 2, 4, 6, 8, 10].find((factor) => factor * power >= Math.abs(value)) ?? 10;
  const result = Math.sign(value) * step * power;
  return Number.isFinite(result) ? result : value;
}

function drawChart({ key, unit, ceiling, card }, samples) {
  const known = samples.filter((sample) => sample[key] != null);
  const values = known.map((sample) => sample[key]);
  const low = rounded(Math.min(0, ...values));
  const high = rounded(Math.max(ceiling, ...values)) || (low < 0 ? 0 : 1);
  const now = samples.at(-1)?.time_s ?? 0;
  const span = Math.max(10, now - (samples[0]?.time_s ?? 0));
  const points = known.map((sample) => {
    const x = PLOT.right - ((PLOT.right - PLOT.left) * (now - sample.time_s)) / span;
    const y = PLOT.bottom - (PLOT.bottom - PLOT.top) * ((sample[key] - low) / (high - low));
    return `${x.toFixed(1)} ${y.toFixed(1)}`;
  });
  const set = (selector, text) => { card.querySelector(selector).textContent = text; };
  card.querySelector(".line").setAttribute("d", points.length ? `M${points.join("L")}h0` : "");
  const recent = known.length && now - known.at(-1).time_s < 30;
  set("strong", recent ? short(values.at(-1)) + unit : "–");
  set(".top", short(high));
  set(".middle", short(high / 2 + low / 2));
  set(".bottom", short(low));
  set(".since", `${whole(span)} s ago`);
}

// A name that does not fit loses its middle, since a gateway's users differ only at the end.
function chip(name) {
  const letters = [...name];
  const [item, link, head] = ["li", "a", "span"].map((tag) => document.createElement(tag));
  head.className = "head";
  head.textContent = letters.slice(0, -TAIL_LETTERS).join("");
  link.append(head, letters.slice(-TAIL_LETTERS).join(""));
  link.title = name;
  link.href = `#${new URLSearchParams({ user: name })}`;
  item.append(link);
  return item;
}

function drawNames(id, names) {
  // Under a pointer or the keyboard's focus the list holds still, so that a name can be picked.
  const list = element(id);
  if (!list.matches(":has(a:hover, a:focus-visible)") || document.activeElement.id === "search") {
    list.replaceChildren(...names.sort(byName).map(chip));
  }
}

function slotRow({ slot, bid, price, grants, late, completed, missed }) {
  const row = document.createElement("tr");
  const idle = late ? "late" : bid === null ? "no bid" : "not granted";
  const ended = Object.entries({ completed, missed }).filter(([, count]) => count);
  const cells = [
    whole(slot),
    precise(bid),
    precise(price),
    grants > 1 ? `${whole(grants)} grants` : grants ? "granted" : idle,
    ended.map(([outcome, count]) => `${whole(count)} ${outcome}`).join(", "),
  ];
  for (const text of cells) row.insertCell().textContent = text;
  row.classList.toggle("granted", grants > 0);
  return row;
}

function drawUser({ user }) {
  const card = element("user");
  const opening = card.hidden;
  card.hidden = !user;
  if (!user) return;
  const sum = (key) => whole(user.slots.reduce((total, slot) => total + slot[key], 0));
  const shared = user.stream_users > 1;
  const whose = shared ? ` The ${whole(user.stream_users)} users of its stream together:` : "";
  show("user-name", user.name);
  show("ended", shared ? "Tasks ended on its stream" : "Tasks ended");
  show("user-summary", !user.connected ? "No user of this name is connected."
    : `Last ${whole(user.slots.length)} slots: ${sum("grants")} granted, ${sum("late")} late.`
      + `${whose} ${sum("completed")} tasks completed, ${sum("missed")} missed.`);
  element("user-slots").replaceChildren(...user.slots.map(slotRow));
  if (opening) card.scrollIntoView({ block: "nearest" });
}

function drawHolders({ holders, others, holding, matching, servers }) {
  show("holding", `${whole(holding)} of ${whole(servers)}`);
  drawNames("holders", holders);
  drawNames("others", others);
  element("others-title").hidden = !others.length;
  const hidden = matching - holders.length;
  const none = holding ? "No holder has such a name." : "Nobody holds a server.";
  show("more", hidden ? `and ${whole(hidden)} more; filter to find one.` : matching ? "" : none);
}

function handlerRow({ name, versions, calls, calls_per_s, batch_items, queue_ms, run_ms, misses, starved }) {
  const row = document.createElement("tr");
  const causes = Object.entries(misses).map(([cause, count]) => `${whole(count)} ${cause.replaceAll("_", " ")}`);
  const cells = [
    starved ? `${name} (starved)` : name,
    versions.join(", ") || "–",
    whole(calls),
    mean(calls_per_s),
    mean(batch_items),
    mean(queue_ms, " ms"),
    mean(run_ms, " ms"),
    causes.join(", ") || "none",
  ];
  for (const text of cells) row.insertCell().textContent = text;
  row.classList.toggle("starved", starved);
  return row;
}

function holdLine({ text, count }) {
  const line = document.createElement("li");
  line.textContent = `Work was held back ${count === 1 ? "once" : `${whole(count)} times`} in the last 10 s: ${text}.`;
  return line;
}

function drawWork({ work, servers, handlers, held_back }) {
  for (const card of document.querySelectorAll(".work")) card.hidden = !work;
  element("completion").querySelector("h2").textContent = work ? "Deadlines met" : "Tasks completed";
  if (!work) return;
  const oldest = work.longest_s >= 1 ? `, the oldest for ${whole(work.longest_s)} s` : "";
  show("batches-running", whole(work.running) + oldest);
  show("batches-waiting", whole(work.waiting));
  show("batches-done", whole(work.done));
  show("batches-failed", `${whole(work.failed)}, ${whole(work.timed_out)}`);
  show("workers-ready", `${whole(work.ready)} of ${whole(servers)}`);
  element("handlers").replaceChildren(...handlers.map(handlerRow));
  element("held-back").replaceChildren(...held_back.map(holdLine));
}

function draw(state) {
  const clock = state.pace_s === null ? "virtual clock" : `${state.pace_s} s a slot`;
  show("cell", `Policy ${state.policy} · ${whole(state.servers)} server${state.servers === 1 ? "" : "s"} · ${clock}`);
  const fault = state.not_ready ? "Not ready" : state.overload && "Overloaded";
  show("status", fault || (state.started ? "Live" : "Waiting for agents"));
  show("not-ready", `Agents are sent to their next station: ${state.not_ready}.`);
  element("not-ready").hidden = !state.not_ready;
  show("overload", `This cell is overloaded: ${state.overload}.`);
  element("overload").hidden = !state.overload;
  document.body.classList.toggle("unwell", Boolean(fault));
  show("slot", whole(state.slot));
  show("users", whole(state.users));
  show("completed", whole(state.completed));
  show("missed", whole(state.missed));
  show("saved", `${short(state.energy_saved_j)} J`);
  for (const chart of CHARTS) drawChart(chart, state.samples);
  drawWork(state);
  drawHolders(state);
  drawUser(state);
}

let heardAt = null;

async function poll() {
  let fault = null;
  const query = new URLSearchParams(location.hash.slice(1));
  query.set("search", element("search").value);
  const signal = AbortSignal.timeout(GIVE_UP_MS);
  const response = await fetch(`state.json?${query}`, { signal }).catch(() => null);
  try {
    if (response === null) fault = "The server is gone.";
    else if (!response.ok) fault = `The server answers with status ${response.status}; see its log.`;
    else draw(await response.json());
  } catch (error) {
    fault = `This page failed: ${error.message}.`;
    console.error(error);
  }
  const since = heardAt ? ` Last heard at ${heardAt.toLocaleTimeString()}.` : "";
  if (fault) show("status", `${fault}${since} Retrying…`);
  else heardAt = new Date();
  document.body.classList.toggle("gone", fault !== null);
  setTimeout(poll, POLL_MS);
}

poll();
