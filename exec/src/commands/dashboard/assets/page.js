// Fetches the state once a second, and shows it.

import { byId, duration, html, rate, shortName } from "./dom.js";
import { draw } from "./drawing.js";
import { showTraces } from "./traces.js";

const LEVELS = ["trace", "debug", "info", "warn", "error"];
let logs = [];

function summarise(text, isBad) {
  byId("summary").textContent = text;
  byId("summary").className = isBad ? "bad" : "";
}

function showHealth(replicas) {
  const known = replicas.find((replica) => replica.app);
  if (known) {
    byId("app").textContent = known.app;
    byId("deployment").textContent = known.id;
  }
  const unwell = replicas.filter((replica) => replica.state !== "ready");
  summarise(unwell.length ? `${unwell.length} of ${replicas.length} not ready` : `All ${replicas.length} ready`, unwell.length);
  document.title = `${unwell.length ? "⚠ " : ""}${byId("app").textContent} · Weaver`;
  const troubles = replicas.flatMap(({ node, error, components, unreachable, ejected }) =>
    error ? [`${node} is down: ${error}`] : [
      ...components.filter((c) => c.error).map((c) => `${shortName(c.name)} on ${node} is unhealthy: ${c.error}`),
      ...ejected.map((out) => `${node} has ejected ${shortName(out.component)} on ${out.node}: ${out.reason}`),
      ...unreachable.filter((peer) => !replicas.some((other) => other.node === peer.node && other.error))
        .map((peer) => `${node} cannot reach ${peer.node}: ${peer.reason}`),
    ]);
  byId("troubles").replaceChildren(...troubles.map((trouble) => html("li", {}, trouble)));
}

function showMethods(methods) {
  byId("methods").replaceChildren(...methods.map((method) =>
    html("tr", { class: method.errors ? "error" : method.rate ? "" : "faint" },
      ...[method.name, rate(method.rate), rate(method.errors), ...method.micros.map(duration)].map((text) => html("td", {}, text)))));
}

function showCosts(costs) {
  byId("costs").replaceChildren(...costs.map(({ caller, node, component, calls, bytes, added_micros, percent }) =>
    html("tr", {},
      ...[`${caller} on ${node} → ${component}`, rate(calls), rate(bytes / 1e3), duration(added_micros || null), percent ? `${rate(percent)}%` : "–"]
        .map((text) => html("td", {}, text)))));
}

function showLogs() {
  const wanted = byId("text").value.toLowerCase();
  const text = (entry) => [entry.msg, ...Object.entries(entry.attrs ?? {}).map((pair) => pair.join("="))].join(" ");
  const shown = logs.filter((entry) =>
    LEVELS.indexOf(entry.level) >= byId("level").value && (byId("system").checked || !entry.system) &&
    [entry.node, entry.component, entry.trace_id, text(entry)].join(" ").toLowerCase().includes(wanted));
  byId("logs").replaceChildren(...shown.slice(-200).reverse().map((entry) =>
    html("tr", { class: entry.level },
      ...[new Date(entry.time).toLocaleTimeString(), entry.level, entry.node, entry.component, text(entry)].map((cell) => html("td", {}, cell)))));
}

async function refresh() {
  const state = await fetch("state.json").then((response) => response.json()).catch(() => null);
  setTimeout(refresh, 1000);
  if (!state) return summarise("`weaver dashboard` has stopped", true);
  showHealth(state.replicas);
  draw(byId("drawing"), state);
  showMethods(state.methods);
  showCosts(state.costs);
  showTraces(state.traces);
  logs = state.logs;
  showLogs();
}

byId("filter").addEventListener("input", showLogs);
byId("filter").addEventListener("submit", (event) => event.preventDefault());
await refresh();
