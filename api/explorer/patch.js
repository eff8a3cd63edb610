// Brings a part of the page up to date in place, so that focus, a selection and opened details stay as they are.

/** Siblings of one key are taken for the same thing. @type {(node: Node) => string} */
const key = (node) =>
  `${node.nodeName} ${node instanceof Element ? node.getAttribute('data-key') ?? node.classList[0] : ''}`;

/**
 * @param {Node} old
 * @param {Node} fresh
 */
function update(old, fresh) {
  if (!(old instanceof Element && fresh instanceof Element)) {
    if (old.nodeValue !== fresh.nodeValue) old.nodeValue = fresh.nodeValue;
    return;
  }
  // A list that is still filling cannot be merged with another.
  if (old.hasAttribute('aria-busy') || fresh.hasAttribute('aria-busy')) {
    old.replaceWith(fresh);
    return;
  }
  for (const name of old.getAttributeNames()) if (name !== 'open' && !fresh.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of fresh.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  if (old instanceof HTMLElement && fresh instanceof HTMLElement) old.onclick = fresh.onclick;
  patch(old, [...fresh.childNodes]);
}

/**
 * Makes the children of `parent` like `children`. Of handlers, only `onclick` is carried over.
 * @param {Element} parent
 * @param {import('./dom.js').Child[]} children
 */
export function patch(parent, children) {
  const nodes = children.flatMap((child) => (!child ? [] : [typeof child === 'string' ? new Text(child) : child]));
  const rest = [...parent.childNodes];
  for (const fresh of nodes) {
    const wanted = key(fresh);
    const at = rest.findIndex((old) => key(old) === wanted);
    // Text never claims a place further on, which would cost the elements before it.
    if (at === -1 || (at > 0 && fresh instanceof Text)) {
      parent.insertBefore(fresh, rest[0] ?? null);
      continue;
    }
    for (const passed of rest.splice(0, at)) passed.remove();
    update(rest.splice(0, 1)[0], fresh);
  }
  for (const left of rest) left.remove();
}
