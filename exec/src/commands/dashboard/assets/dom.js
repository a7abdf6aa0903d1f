// Builds elements. Strings become text nodes, so nothing from a node is ever read as markup.

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name === "style") Object.assign(element.style, value);
    else if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else element.setAttribute(name, value);
  }
  element.append(...children);
  return element;
}

export const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const byId = (id) => document.getElementById(id);

export const rate = (value) =>
  value >= 1e4 ? `${Math.round(value / 1e3)}k` : value >= 10 || value === 0 ? value.toFixed(0) : value.toFixed(1);

export function duration(micros) {
  if (micros === null) return "–";
  const [divisor, unit] = micros >= 1e6 ? [1e6, "s"] : micros >= 1e3 ? [1e3, "ms"] : [1, "µs"];
  return `${Number((micros / divisor).toPrecision(3))} ${unit}`;
}

export const shortName = (name) => name.split("::").pop();
