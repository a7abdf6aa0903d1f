// The methods, in the order that the user has chosen, and the costs of remote calls.

import { byId, duration, html, patch, rate, update } from "./dom.js";

const headings = [...byId("order").children];
let methods = [];

const row = (key, kind, cells) => html("tr", { "data-key": key, class: kind }, ...cells.map((text) => html("td", {}, text)));

function methodRows() {
  const column = headings.findIndex((heading) => heading.ariaSort);
  const value = ({ name, rate, errors, micros }) => [name, rate, errors, ...micros][column] ?? -1;
  const sign = headings[column].ariaSort === "ascending" ? 1 : -1;
  const compare = (a, b) => (column ? value(a) - value(b) : a.name.localeCompare(b.name));
  return methods.toSorted((a, b) => sign * compare(a, b)).map((method) =>
    row(method.name, method.errors ? "error" : method.rate ? "" : "faint",
      [method.name, rate(method.rate), rate(method.errors), ...method.micros.map(duration)]));
}

export function showTables(state) {
  methods = state.methods;
  update(byId("methods"), methodRows());
  update(byId("costs"), state.costs.map(({ caller, node, component, calls, bytes, added_micros, percent }) => {
    const edge = `${caller} on ${node} → ${component}`;
    return row(edge, "", [edge, rate(calls), rate(bytes / 1e3), duration(added_micros || null), percent ? `${rate(percent)}%` : "–"]);
  }));
}

byId("order").addEventListener("click", ({ target }) => {
  const chosen = target.closest("th");
  const [first, second] = chosen === headings[0] ? ["ascending", "descending"] : ["descending", "ascending"];
  const order = chosen.ariaSort === first ? second : first;
  headings.forEach((heading) => (heading.ariaSort = heading === chosen ? order : null));
  patch(byId("methods"), methodRows());
});
