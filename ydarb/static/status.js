// Everything from the cluster goes in as text nodes, never as markup.
"use strict";

const EVERY_MS = 500;
const PATIENCE_MS = 2000;
const CHART_MS = 60000;
const PLACES = { a: [70, 30], b: [330, 30], arb: [200, 120] };

const byId = (id) => document.getElementById(id);
const number = (n) => (n === null ? "–" : Math.round(n).toLocaleString("en"));
const span = (ms) => (ms < 1000 ? `${ms} ms` : `${(ms / 1000).toFixed(1)} s`);
const stamp = (time) => time.toLocaleString("sv"); // year first, in the reader's time zone

let rates = [];
let heardAt = null;

function html(tag, className, ...children) {
  const element = Object.assign(document.createElement(tag), { className });
  element.append(...children);
  return element;
}

function svg(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

// Only on a change, so that a selection survives and a screen reader does not repeat itself.
function fill(id, ...children) {
  const shown = byId(id);
  const next = shown.cloneNode();
  next.append(...children);
  if (!next.isEqualNode(shown)) shown.replaceChildren(...next.childNodes);
}

function verdict(status) {
  if (!status.primary) return ["bad", "Trading has stopped"];
  if (status.day_late) return ["bad", "The day is not open for the next session"];
  if (status.day_stage === "closing") return ["warn", "Not trading: the day is closing"];
  if (status.day_stage === "ended") return ["warn", "Not trading: the day is closed"];
  if (!status.trading) return ["bad", "The primary is not trading"];
  if (!status.can_fail_over) return ["warn", "Trading, but a failover would NOT work now"];
  return ["good", "Trading, and a failover would work now"];
}

function tradingDay({ trading_day, day_stage, day_due }) {
  if (!trading_day) return "";
  const stage = day_stage === "ended" ? "closed" : day_stage;
  return `Trading day ${trading_day}: ${stage}. A day must be opened by ${stamp(new Date(day_due))}.`;
}

function tone(node) {
  if (!node.should_be.includes(node.role)) return "bad";
  return node.role === "primary" ? "lead" : "good";
}

function host([name, node]) {
  let lag = node.lag_records === null ? "–" : "none";
  if (node.lag_records) lag = `${number(node.lag_records)} records, ${span(node.lag_ms)}`;
  const facts = { Epoch: number(node.epoch), "Last record": number(node.last_seq), Lag: lag };
  if ("seat" in node) Object.assign(facts, { Clients: number(node.clients), Seat: node.seat ?? "–" });
  const rows = Object.entries(facts).flatMap(([k, v]) => [html("dt", "", k), html("dd", "", v)]);
  const title = html("h2", "", name, html("span", "role", node.role));
  const card = html("section", `host ${tone(node)}`, title, html("p", "quiet", node.why));
  card.append(html("dl", "", ...rows));
  card.id = `host-${name}`;
  return card;
}

function wires(links, one, other) {
  const ends = [one, other];
  const between = links.filter((link) => ends.includes(link.sender) && ends.includes(link.receiver));
  const paths = between.some((link) => link.path === "backup") ? ["arbitration", "backup"] : ["arbitration"];
  return paths.map((path, index) => {
    const ways = between.filter((link) => link.path === path);
    const state = !ways.length ? "unknown" : ways.every((link) => link.up) ? "good" : "bad";
    const [[x1, y1], [x2, y2]] = ends.map((name) => PLACES[name]);
    const place = { x1, x2, y1: y1 + 9 * index, y2: y2 + 9 * index };
    return svg("line", { ...place, class: `${state} ${path}` }, svg("title", {}, `${one}–${other}, ${path}`));
  });
}

function showLinks({ nodes, links }) {
  const names = Object.keys(nodes);
  const lines = names.flatMap((one, i) => names.slice(i + 1).flatMap((other) => wires(links, one, other)));
  const dots = names.flatMap((name) => {
    const [x, y] = PLACES[name];
    return [svg("circle", { cx: x, cy: y, r: 24, class: tone(nodes[name]) }), svg("text", { x, y }, name)];
  });
  fill("links", ...lines, ...dots);
  const broken = links
    .filter((link) => !link.up)
    .map((link) => `${link.receiver} has not heard ${link.sender} on the ${link.path} path for ${span(link.age_ms)}.`);
  fill("broken", broken.join(" ") || "Every heartbeat is arriving.");
}

function showRate(rate) {
  const now = performance.now();
  rates = [...rates.filter(([at]) => now - at < CHART_MS), [now, rate ?? 0]];
  const peak = Math.max(...rates.map(([, value]) => value));
  const x = (at) => 120 - (120 * (now - at)) / CHART_MS;
  const points = rates.map(([at, value]) => `${x(at)},${39 - (37 * value) / (peak || 1)}`).join(" ");
  byId("line").setAttribute("points", points);
  byId("area").setAttribute("points", `${x(rates[0][0])},40 ${points} 120,40`);
  fill("rate", number(rate));
  fill("peak", `The last minute; at most ${number(peak)}.`);
}

function promotion({ time, epoch, node, gap_ms, reason }) {
  const cells = [stamp(new Date(time)), epoch, node, gap_ms === null ? "–" : span(gap_ms), reason];
  return html("tr", "", ...cells.map((cell) => html("td", "", cell)));
}

function show(status) {
  const [mood, headline] = verdict(status);
  document.title = `${headline} · YD`;
  byId("verdict").className = mood;
  fill("cluster", status.cluster);
  fill("headline", headline);
  fill("why", status.why);
  fill("day", tradingDay(status));
  fill("hosts", ...Object.entries(status.nodes).map(host));
  fill("history", ...status.promotions.map(promotion).reverse());
  showLinks(status);
  showRate(status.order_rate);
  document.querySelector("main").hidden = false;
}

function showTouch(trouble) {
  document.body.classList.toggle("stale", trouble !== null);
  byId("lost").hidden = trouble === null;
  fill("touch", trouble === null ? `Live · ${stamp(heardAt)}` : "Not live");
  if (trouble === null) return;
  const since = heardAt ? ` What you see is from ${stamp(heardAt)}.` : "";
  document.title = "Lost touch · YD";
  fill("lost", `Lost touch with the arbiter: ${trouble}.${since} The servers may still be trading: run ydctl status.`);
}

async function refresh() {
  try {
    const reply = await fetch("status.json", { signal: AbortSignal.timeout(PATIENCE_MS) });
    if (reply.ok) {
      show(await reply.json());
      heardAt = new Date();
    }
    showTouch(reply.ok ? null : (await reply.text()).trim().slice(0, 200));
  } catch {
    showTouch("it does not answer");
  }
  setTimeout(refresh, EVERY_MS);
}

refresh();
