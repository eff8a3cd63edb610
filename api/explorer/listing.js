// A long list, shown a part at a time. It says "none" or "all" only once the node has come to the end.
import { count, h, number, renewal } from './dom.js';

/** @typedef {import('./dom.js').Child} Child */

/**
 * @typedef {object} Shape
 * @property {string} noun What a row is.
 * @property {string} [extent] What the rows are all of, if not of everything.
 * @property {Child} none What to say if there are no rows.
 * @property {() => HTMLElement} frame An element that is, or has, the one of class `rows`.
 * @property {(item: any) => HTMLElement} row
 */

const STEP = 50;
/** How far the visitor has unrolled a page's list, which holds when the page is drawn again. */
const unrolled = /** @type {WeakMap<AbortSignal, number>} */ (new WeakMap());

/**
 * A table. On a phone its rows wrap, and cells of the class `named` say their column.
 * @param {[title: string, classes: string, cell: (item: any) => Child][]} columns
 * @param {(item: any) => string | number} key
 * @returns {Pick<Shape, 'frame' | 'row'>}
 */
export const table = (columns, key) => ({
  frame: () => h('table', {},
    h('thead', {}, h('tr', {}, ...columns.map(([title, classes]) => h('th', { class: classes, scope: 'col' }, title)))),
    h('tbody', { class: 'rows' })),
  row: (item) => h('tr', { 'data-key': key(item) },
    ...columns.map(([title, classes, cell]) => h('td', { class: classes, 'data-title': title }, cell(item)))),
});

/**
 * A table of what is all at hand.
 * @param {Pick<Shape, 'frame' | 'row'>} shape
 * @param {any[]} all
 * @returns {HTMLElement}
 */
export function whole({ frame, row }, all) {
  const element = frame();
  element.querySelector('.rows')?.append(...all.map(row));
  return element;
}

/**
 * Resolves once its first rows are in, or as soon as the node has to scan for them; then it fills as they come.
 * @param {AsyncGenerator<any>} source
 * @param {Shape} shape
 * @param {AbortSignal} signal
 * @returns {Promise<HTMLElement>}
 */
export async function listing(source, { noun, extent, none, frame, row }, signal) {
  const button = h('button', { type: 'button', hidden: '' }, 'Show more');
  const element = h('div', { class: 'listing' }, h('div', { class: 'frame', hidden: '' }, frame()),
    h('div', { class: 'row end' }, h('p', { class: 'muted', tabindex: -1 }), button));
  let shown = 0;
  /** The item after the last one shown. @type {any} */
  let held;

  /**
   * @param {Element} root This list, or the one on the page that was patched from it.
   * @param {() => void} [scanning]
   */
  async function fill(root, scanning) {
    const [box, rows, said, more] = ['.frame', '.rows', '.end p', '.end button']
      .map((selector) => /** @type {HTMLElement} */ (root.querySelector(selector)));
    const wanted = unrolled.get(signal) ?? STEP;
    root.setAttribute('aria-busy', 'true');
    try {
      for (;;) {
        const { value, done } = held ? { value: held, done: false } : await source.next();
        held = value && shown >= wanted ? value : undefined;
        if (done || held) break;
        if (value) {
          rows.append(row(value));
          box.hidden = false;
          shown += 1;
        } else {
          said.textContent = `Still looking: ${number(shown)} so far…`;
          scanning?.();
        }
      }
      const total = held
        ? `The first ${count(shown, noun)}${extent ? ` ${extent}` : ''}.`
        : `${count(shown, noun)} ${extent ?? 'in all'}.`;
      said.replaceChildren((shown === 0 && none) || total);
    } catch (error) {
      said.replaceChildren(`This list is not complete: ${/** @type {Error} */ (error).message}. `, renewal('Try again'));
      said.className = 'notice bad';
      throw error;
    } finally {
      if (!held && more === document.activeElement) said.focus({ preventScroll: true });
      more.hidden = !held;
      root.removeAttribute('aria-busy');
    }
  }

  button.onclick = ({ target }) => {
    const root = /** @type {Element} */ (target).closest('.listing');
    if (!root || root.hasAttribute('aria-busy')) return;
    unrolled.set(signal, shown + 2 * STEP);
    fill(root).catch(() => {});
  };
  await new Promise((resolve, reject) => { fill(element, () => resolve(null)).then(resolve, reject); });
  return element;
}
