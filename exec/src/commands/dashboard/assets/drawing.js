// A lane for each replica, and a column for each depth of calls.

import { rate, shortName, svg, update } from "./dom.js";

const MARGIN = 210, BOX = { width: 138, height: 28 }, ROW = 38, LANE_GAP = 4;

const clipped = (text, length) => (text.length > length ? `${text.slice(0, length - 1)}…` : text);
const mood = (state) => (state === "down" ? "down" : state === "ready" ? "" : state === "standby" ? state : "unwell");

// For each component, the length of the longest chain of calls that leads to it.
function depths(replicas) {
  const components = replicas.flatMap((replica) => replica.components);
  const depth = new Map(components.map((component) => [shortName(component.name), 0]));
  for (let round = 0; round < depth.size; round++) {
    for (const { name, calls } of components) {
      for (const callee of calls.map(shortName).filter((callee) => depth.has(callee))) {
        depth.set(callee, Math.max(depth.get(callee), depth.get(shortName(name)) + 1));
      }
    }
  }
  return depth;
}

function layOut(replicas, width) {
  const depth = depths(replicas);
  const deepest = Math.max(1, ...depth.values());
  const step = Math.max(BOX.width + 170, (width - MARGIN - BOX.width - 20) / deepest);
  const lanes = [], boxes = [];
  let top = 2;
  for (const replica of replicas) {
    const rows = [];
    for (const component of replica.components) {
      const name = shortName(component.name), column = depth.get(name);
      rows[column] = (rows[column] ?? 0) + 1;
      const state = replica.state === "down" ? "down" : component.state;
      const y = top + (rows[column] - 0.5) * ROW;
      boxes.push({ replica, name, state, calls: component.calls.map(shortName), x: MARGIN + column * step, y });
    }
    const height = Math.max(1, ...rows.filter(Boolean)) * ROW;
    lanes.push({ replica, top, height });
    top += height + LANE_GAP;
  }
  return { lanes, boxes, width: MARGIN + deepest * step + BOX.width + 20, height: top };
}

// A caller counts its calls by component, so among replicas the rate is shown shared out evenly.
function edges(boxes, calls, costs) {
  return boxes.flatMap((from) =>
    from.calls.flatMap((callee) => {
      const all = boxes.filter((box) => box.name === callee && box.state !== "standby");
      const local = all.filter((box) => box.replica === from.replica);
      const targets = local.length ? local : all;
      const up = (some) => Math.max(1, some.filter((box) => box.state !== "down").length);
      const share = up(targets) * up(boxes.filter((box) => box.name === from.name && box.replica.node === from.replica.node));
      const isIt = (c) => c.node === from.replica.node && shortName(c.caller) === from.name && shortName(c.component) === callee;
      const counted = calls.find(isIt), cost = costs.find(isIt);
      return targets.map((to) => {
        const cut = from.state === "down" || to.state === "down";
        return { from, to, rate: cut ? 0 : (counted?.rate ?? 0) / share, percent: (cost?.percent ?? 0) / share, failing: cut || counted?.errors > 0 };
      });
    }),
  );
}

function drawEdge({ from, to, rate: perSecond, percent, failing }, all) {
  const arriving = all.filter((edge) => edge.to === to).sort((a, b) => a.from.y - b.from.y);
  const index = arriving.findIndex((edge) => edge.from === from), place = index - (arriving.length - 1) / 2;
  // More than two labels do not fit above each other beside a box.
  const indent = arriving.length > 2 && index % 2 ? 88 : 10;
  const [x1, x2, y2] = [from.x + BOX.width, to.x, to.y + place * Math.min(12, BOX.height / arriving.length + 2)];
  const bend = Math.min(140, (x2 - x1) / 2);
  const kind = failing ? "failing" : perSecond ? "" : "idle";
  const path = `M${x1},${from.y} C${x1 + bend},${from.y} ${x1 + bend / 2},${y2} ${Math.min(x1 + 2 * bend, x2 - 44)},${y2} H${x2} m-6,-3 l6,3 l-6,3`;
  return [
    svg("path", { class: `edge ${kind}`, d: path, "stroke-width": 1 + Math.min(2, Math.log10(1 + perSecond) / 2) }),
    svg("text", { class: `rate ${kind}`, x: x2 - indent, y: y2 + 4, "text-anchor": "end" }, perSecond ? `${rate(perSecond)}/s${percent ? ` · ${rate(percent)}%` : ""}` : ""),
  ];
}

export function draw(canvas, { replicas, calls, costs }) {
  const { lanes, boxes, width, height } = layOut(replicas, canvas.parentElement.clientWidth);
  const drawn = edges(boxes, calls, costs).map((edge, _, all) => drawEdge(edge, all));
  canvas.setAttribute("width", width);
  canvas.setAttribute("height", height);
  update(canvas, [
    ...lanes.map(({ replica, top, height }) =>
      svg("g", { class: `lane ${mood(replica.state)}` },
        svg("rect", { x: 1, y: top, width: width - 2, height, rx: 6 }),
        svg("text", { class: "name", x: 12, y: top + 16 }, clipped(replica.node, 22)),
        svg("text", { class: "state", x: 12, y: top + 31 }, clipped(`${replica.state === "down" ? "DOWN" : replica.state} · ${replica.address}`, 30)),
        svg("title", {}, `${replica.node} at ${replica.address}`))),
    ...drawn.map(([path]) => path),
    ...boxes.map(({ name, state, x, y }) =>
      svg("g", { class: `box ${mood(state)}` },
        svg("rect", { x, y: y - BOX.height / 2, ...BOX, rx: 6 }),
        svg("text", { x: x + BOX.width / 2, y: y + 4.5, "text-anchor": "middle" }, clipped(name, 17)),
        svg("title", {}, `${name}: ${state}`))),
    ...drawn.map(([, label]) => label),
  ]);
}
