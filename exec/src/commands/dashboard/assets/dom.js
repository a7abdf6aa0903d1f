// Builds elements. Strings become text nodes, so nothing from a node is ever read as markup.

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name === "style") Object.assign(element.style, value);
    else element.setAttribute(name, value);
  }
  element.append(...children);
  return element;
}

export const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const byId = (id) => document.getElementById(id);

const keyOf = (node) => node.dataset?.key;

function morph(old, wanted) {
  if (old.nodeType === Node.TEXT_NODE) {
    if (old.data !== wanted.data) old.data = wanted.data;
    return;
  }
  for (const name of new Set([...old.getAttributeNames(), ...wanted.getAttributeNames()])) {
    const value = wanted.getAttribute(name);
    if (value === old.getAttribute(name)) continue;
    if (value === null) old.removeAttribute(name);
    // The page's security policy forbids setting that attribute.
    else if (name === "style") old.style.cssText = value;
    else old.setAttribute(name, value);
  }
  patch(old, [...wanted.childNodes]);
}

// Makes the children of `parent` like `wanted`. Those with the same `data-key`, or with none and in the same
// place, stay the nodes that they are, and so keep their focus and their part in a click.
export function patch(parent, wanted) {
  const keyed = new Map([...parent.childNodes].filter(keyOf).map((node) => [keyOf(node), node]));
  const plain = [...parent.childNodes].filter((node) => !keyOf(node));
  const children = wanted.map((node) => {
    const old = keyOf(node) ? keyed.get(keyOf(node)) : plain.shift();
    keyed.delete(keyOf(node));
    if (old?.nodeName !== node.nodeName) return node;
    morph(old, node);
    return old;
  });
  const kept = new Set(children);
  const hasFocus = (node) => node.contains(document.activeElement);
  [...parent.childNodes].filter((node) => !kept.has(node) && !hasFocus(node)).forEach((node) => node.remove());
  let next = parent.firstChild;
  for (const child of children) {
    if (child === next) next = next.nextSibling;
    else if (!hasFocus(child)) parent.insertBefore(child, next);
  }
}

// The same for news that the user has not asked for. It waits while they have selected text there.
export function update(parent, wanted) {
  const selection = getSelection();
  if (selection.isCollapsed || !selection.containsNode(parent, true)) patch(parent, wanted);
}

export const isPaused = () => byId("pause").checked;

// `null` if no answer has come in time.
export const get = (path, parameters, millis) =>
  fetch(`${path}?${new URLSearchParams(parameters)}`, { signal: AbortSignal.timeout(millis) })
    .then((response) => response.json())
    .catch(() => null);

export const rate = (value) =>
  value >= 1e4 ? `${Math.round(value / 1e3)}k` : value >= 10 || value === 0 ? value.toFixed(0) : value.toFixed(1);

export function duration(micros) {
  if (micros === null) return "–";
  const [divisor, unit] = micros >= 1e6 ? [1e6, "s"] : micros >= 1e3 ? [1e3, "ms"] : [1, "µs"];
  return `${Number((micros / divisor).toPrecision(3))} ${unit}`;
}

export const shortName = (name) => name.split("::").pop();
