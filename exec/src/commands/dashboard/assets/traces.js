// The list of recent traces, and a waterfall of one.

import { byId, duration, html } from "./dom.js";

// The trace that the user has picked. Until then, the newest whole one is shown.
let picked = null;

// Each span with its depth, parents before their children.
function tree(spans) {
  const ids = new Set(spans.map((span) => span.span_id));
  const sorted = spans.toSorted((a, b) => a.start_micros - b.start_micros);
  const below = (span, depth) => [
    { ...span, depth },
    ...sorted.filter((child) => child.parent_id === span.span_id).flatMap((child) => below(child, depth + 1)),
  ];
  return sorted.filter((span) => !ids.has(span.parent_id)).flatMap((root) => below(root, 0));
}

// Chrome's trace events, which Perfetto opens. Spans may overlap, so each has a track of its own.
function perfetto(spans) {
  const nodes = [...new Set(spans.map((span) => span.node))];
  const traceEvents = [
    ...nodes.map((name, index) => ({ ph: "M", name: "process_name", pid: index + 1, args: { name } })),
    ...spans.map((span, index) => ({
      ph: "X", name: span.name, cat: span.kind, ts: span.start_micros, dur: span.duration_micros,
      pid: nodes.indexOf(span.node) + 1, tid: nodes.length + index + 1,
      args: { ...Object.fromEntries(span.attrs), trace_id: span.trace_id, failed: span.failed },
    })),
  ];
  return `data:application/json,${encodeURIComponent(JSON.stringify({ traceEvents }))}`;
}

function waterfall(spans) {
  const start = Math.min(...spans.map((span) => span.start_micros));
  const length = Math.max(1, ...spans.map((span) => span.start_micros + span.duration_micros - start));
  const share = (micros) => `${(100 * micros) / length}%`;
  const event = (span) => ({ name, micros, attrs }) =>
    html("div", { class: "span faint" },
      html("span", { style: { paddingLeft: `${span.depth * 10 + 10}px` } }, [name, ...attrs.map((pair) => pair.join("="))].join(" ")),
      html("div", {}, html("div", { class: "bar internal", style: { marginLeft: share(micros - start), width: "2px" } })),
      html("span", {}, ""));
  return spans.flatMap((span) => [
    html("div", { class: "span" },
      html("span", { style: { paddingLeft: `${span.depth * 10}px` } }, span.name, " ", html("small", {}, span.node)),
      html("div", {}, html("div", {
        class: `bar ${span.failed ? "error" : span.kind}`,
        style: { marginLeft: share(span.start_micros - start), width: share(span.duration_micros) },
      })),
      html("span", {}, duration(span.duration_micros))),
    ...(span.events ?? []).map(event(span)),
  ]);
}

export function showTraces(traces) {
  const trees = traces.map(tree).filter((spans) => spans.length).reverse();
  picked &&= trees.find((spans) => spans[0].trace_id === picked[0].trace_id) ?? picked;
  const shown = picked ?? trees[1] ?? trees[0];
  byId("traces").replaceChildren(...trees.map((spans) =>
    html("button", { "aria-pressed": spans === shown, onclick: () => { picked = spans; showTraces(traces); } },
      html("span", { class: "faint" }, new Date(spans[0].start_micros / 1e3).toLocaleTimeString()),
      html("span", { class: spans.some((span) => span.failed) ? "error" : "" }, spans[0].name),
      html("span", { class: "faint" }, spans.length === 1 ? "1 span" : `${spans.length} spans`),
      html("span", {}, duration(spans[0].duration_micros)))));
  byId("waterfall").replaceChildren(...(shown ? waterfall(shown) : ["None yet. Traces begin in HttpLayer, in a schedule, and in calls from `run`."]));
  byId("download").hidden = !shown;
  if (shown) byId("download").href = perfetto(shown);
}
