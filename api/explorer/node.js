// Asks the node. Paths are relative, so the explorer also works behind a proxy that adds a prefix.
import { h, notice } from './dom.js';

/**
 * @param {string} path
 * @param {AbortSignal} [signal]
 * @returns {Promise<{ status: number, body: any }>}
 */
export async function ask(path, signal) {
  const response = await fetch(path, { signal });
  return { status: response.status, body: await response.json() };
}

/**
 * @param {string} path
 * @param {AbortSignal} [signal]
 * @returns {Promise<any>}
 */
export async function get(path, signal) {
  const { status, body } = await ask(path, signal);
  if (status !== 200) throw new Error(body.message);
  return body;
}

/**
 * Fills `list` with the first page of a listing, and returns it with a button for the next.
 * @param {string} path
 * @param {HTMLElement} list
 * @param {(item: any) => HTMLElement} render
 * @param {AbortSignal} signal
 * @returns {Promise<HTMLElement[]>}
 */
export async function paged(path, list, render, signal) {
  const more = h('button', { type: 'button' }, 'Show more');
  let after = '';
  async function load() {
    const { items, next } = await get(`${path}?limit=100${after}`, signal);
    list.append(...items.map(render));
    after = `&after=${encodeURIComponent(next)}`;
    more.hidden = next === null;
  }
  more.addEventListener('click', () => {
    more.inert = true;
    load().catch((error) => more.before(notice('bad', error.message))).finally(() => { more.inert = false; more.focus(); });
  });
  await load();
  return [list, more];
}

/**
 * Calls `work` every few seconds until `signal` ends, while the page is in sight. A failure waits for the next turn.
 * @param {number} milliseconds
 * @param {() => Promise<void>} work
 * @param {AbortSignal} [signal]
 */
export function every(milliseconds, work, signal) {
  const timer = setInterval(() => { if (!document.hidden) work().catch(() => {}); }, milliseconds);
  signal?.addEventListener('abort', () => clearInterval(timer));
}
