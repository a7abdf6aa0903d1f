// Fetches the state once a second, and shows how the deployment is.

import { byId, get, html, isPaused, shortName, update } from "./dom.js";
import { draw } from "./drawing.js";
import { refreshLogs } from "./logs.js";
import { showTables } from "./tables.js";
import { showTraces } from "./traces.js";

// A look at nodes that are frozen takes several seconds, but the dashboard itself answers at once.
const ANSWER_MILLIS = 3000, LOOK_MILLIS = 15000;
let looked = performance.now();

function summarise(text, mark) {
  byId("summary").textContent = text;
  byId("summary").className = mark ? "bad" : "";
  document.title = `${mark}${byId("app").textContent} · Weaver`;
}

function troublesOf({ node, error, components, unreachable, ejected, concerns, restarts }, replicas) {
  if (error) return [`${node} is down: ${error}`];
  return [
    ...components.filter((c) => c.error).map((c) => `${shortName(c.name)} on ${node} is unhealthy: ${c.error}`),
    ...components.filter((c) => c.lease?.error).map((c) => `${node} cannot have the lease of ${shortName(c.name)}: ${c.lease.error}`),
    ...(concerns.includes("crash_loop") ? [`${node} keeps crashing, ${restarts} times so far`] : []),
    ...ejected.map((out) => `${node} has ejected ${shortName(out.component)} on ${out.node}: ${out.reason}`),
    ...unreachable.filter((peer) => !replicas.some((other) => other.node === peer.node && other.error))
      .map((peer) => `${node} cannot reach ${peer.node}: ${peer.reason}`),
  ];
}

function showHealth(replicas) {
  const known = replicas.find((replica) => replica.app);
  if (known) {
    update(byId("app"), [new Text(known.app)]);
    update(byId("deployment"), [new Text(known.id)]);
  }
  const unwell = replicas.filter((replica) => replica.state !== "ready").length;
  if (unwell) summarise(`${unwell} of ${replicas.length} not ready`, "⚠ ");
  else summarise(`All ${replicas.length} ready`, "");
  const item = (text) => html("li", {}, text);
  update(byId("troubles"), replicas.flatMap((replica) => troublesOf(replica, replicas)).map(item));
  update(byId("leases"), replicas.filter((replica) => !replica.error).flatMap(({ node, address, components }) =>
    components.filter((c) => c.lease?.term).map((c) => item(`${node} at ${address} holds the lease of ${shortName(c.name)}`))));
}

async function refresh(isAsked) {
  const query = byId("route").value;
  const state = await get("state.json", { query }, ANSWER_MILLIS);
  if (state) looked = performance.now() - state.age;
  const isStale = !state || state.age > LOOK_MILLIS;
  document.body.classList.toggle("stale", isStale);
  if (isStale) {
    const cause = state ? "the nodes are slow to answer" : "`weaver dashboard` does not answer";
    return summarise(`Stale for ${Math.round((performance.now() - looked) / 1000)} s: ${cause}`, "Stale · ");
  }
  showHealth(state.replicas);
  draw(byId("drawing"), state);
  if (!isPaused()) showTables(state);
  if ((isAsked || !isPaused()) && query === byId("route").value) showTraces(state.traces, isAsked);
}

async function repeat(work) {
  for (;;) {
    await work(false).catch(reportError);
    await new Promise((resolve) => setTimeout(resolve, 1000));
  }
}

byId("route").addEventListener("input", () => refresh(true));
repeat(refresh);
repeat(refreshLogs);
