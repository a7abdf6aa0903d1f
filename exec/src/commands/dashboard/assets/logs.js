// The log entries that fit the query.

import { byId, get, html, isPaused, patch, update } from "./dom.js";

const ANSWER_MILLIS = 20000, TYPING_MILLIS = 250;
// Only the answer to the last of the user's changes is shown.
let changes = 0, typing;

function row({ time, level, node, component, msg, attrs }) {
  const text = [msg, ...Object.entries(attrs ?? {}).map((pair) => pair.join("="))].join(" ");
  const cells = [new Date(time).toLocaleTimeString(), level, node, component, text];
  return html("tr", { "data-key": `${time} ${node} ${text}`, class: level }, ...cells.map((cell) => html("td", {}, cell)));
}

function remark({ entries, found, silent }) {
  const shown = found > entries.length ? `The newest ${entries.length} of ${found} entries.` : "";
  const count = found ? shown : "No entry that the nodes still hold fits. `weaver logs --since` reads older ones.";
  return silent ? `${count} ${silent === 1 ? "1 replica has" : `${silent} replicas have`} not answered.` : count;
}

export async function refreshLogs(isAsked) {
  if (isPaused() && !isAsked) return;
  const change = changes;
  const wanted = { query: byId("text").value, level: byId("level").value, system: byId("system").checked };
  const answer = await get("logs.json", wanted, ANSWER_MILLIS);
  if (!answer || change !== changes || (isPaused() && !isAsked)) return;
  const show = isAsked ? patch : update;
  byId("found").className = answer.error ? "error" : "faint";
  show(byId("found"), [new Text(answer.error ?? remark(answer))]);
  show(byId("logs"), (answer.entries ?? []).toReversed().map(row));
}

export function search(query) {
  byId("text").value = query;
  byId("level").value = "trace";
  changes++;
  refreshLogs(true);
}

byId("filter").addEventListener("submit", (event) => event.preventDefault());
byId("filter").addEventListener("input", () => {
  changes++;
  clearTimeout(typing);
  typing = setTimeout(refreshLogs, TYPING_MILLIS, true);
});
