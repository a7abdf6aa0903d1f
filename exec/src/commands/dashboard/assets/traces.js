// The list of recent traces, and a waterfall of one.

import { byId, duration, html, patch, update } from "./dom.js";
import { search } from "./logs.js";

// The trace that the user has picked. Until then, the newest whole one is shown.
let picked = null, shown = null, trees = [];

// A span is recorded when it ends. So of a request that hangs there are only the calls that it has finished.
// The parent of a request may lie in another system.
const isRoot = ({ parent_id, kind, name }) => !parent_id || (kind === "server" && /^[A-Z]+( |$)/.test(name));

// Each span with its depth, parents before their children.
function tree(spans) {
  const ids = new Set(spans.map((span) => span.span_id));
  const sorted = spans.toSorted((a, b) => a.start_micros - b.start_micros);
  const below = (span, depth) => [
    { ...span, depth },
    ...sorted.filter((child) => child.parent_id === span.span_id).flatMap((child) => below(child, depth + 1)),
  ];
  const tops = sorted.filter((span) => !ids.has(span.parent_id));
  return tops.toSorted((a, b) => isRoot(b) - isRoot(a)).flatMap((top) => below(top, 0));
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

function button(spans) {
  const [first] = spans, isWhole = isRoot(first);
  const kind = spans.some((span) => span.failed) ? "error" : isWhole ? "" : "warn";
  return html("button", { "data-key": first.trace_id, "aria-pressed": first.trace_id === shown?.[0].trace_id },
    html("span", { class: "faint" }, new Date(first.start_micros / 1e3).toLocaleTimeString()),
    html("span", { class: kind }, isWhole ? first.name : `Part of a trace, with ${first.name}`),
    html("span", { class: "faint" }, spans.length === 1 ? "1 span" : `${spans.length} spans`),
    html("span", { class: isWhole ? "" : "warn" }, isWhole ? duration(first.duration_micros) : "unfinished"));
}

function showList(show) {
  shown = picked ?? trees.find(([first]) => isRoot(first)) ?? trees[0];
  const none = byId("route").value ? "No recent trace fits." : "None yet. Traces begin in HttpLayer, in a schedule, and in calls from `run`.";
  show(byId("traces"), trees.length ? trees.map(button) : [html("p", { class: "faint" }, none)]);
  show(byId("waterfall"), shown ? waterfall(shown) : []);
  show(byId("trace-id"), [new Text(shown?.[0].trace_id ?? "")]);
  byId("trace").hidden = !shown;
  if (shown) byId("download").href = perfetto(shown);
}

export function showTraces(traces, isAsked) {
  // A row must not move away from under the mouse.
  if (!isAsked && matchMedia("(hover: hover)").matches && byId("traces").matches(":hover")) return;
  trees = traces.map(tree).filter((spans) => spans.length);
  picked &&= trees.find(([first]) => first.trace_id === picked[0].trace_id) ?? picked;
  showList(isAsked ? patch : update);
}

byId("traces").addEventListener("click", ({ target }) => {
  const id = target.closest("button")?.dataset.key;
  picked = trees.find(([first]) => first.trace_id === id) ?? picked;
  showList(patch);
});
// Whoever reaches for the trace that is shown means that one.
["focusin", "pointerdown"].forEach((event) => byId("trace").addEventListener(event, () => (picked = shown)));
byId("entries").addEventListener("click", () => search(`trace_id == "${shown[0].trace_id}"`));
