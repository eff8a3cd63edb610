// Asks the node. Paths are relative, so the explorer also works behind a proxy that adds a prefix.
import { withQuery } from './routes.js';

/** An answer of the node's, as opposed to its silence. */
export class Refusal extends Error {}

/**
 * @param {string} path
 * @param {AbortSignal} [signal]
 * @returns {Promise<{ status: number, body: any }>}
 */
export async function ask(path, signal) {
  const response = await fetch(path, { signal }).catch(() => { throw new Error('the node does not answer'); });
  const body = await response.json().catch(() => { throw new Error(`the answer was not JSON (${response.status})`); });
  return { status: response.status, body };
}

/**
 * @param {string} path
 * @param {AbortSignal} [signal]
 * @returns {Promise<any>}
 */
export async function get(path, signal) {
  const { status, body } = await ask(path, signal);
  if (status !== 200) throw new Refusal(body.message);
  return body;
}

/**
 * As `get`, but undefined if the node has no such thing.
 * @param {string} path
 * @param {AbortSignal} signal
 * @returns {Promise<any>}
 */
export async function find(path, signal) {
  const { status, body } = await ask(path, signal);
  if (![200, 400, 404].includes(status)) throw new Refusal(body.message);
  return status === 200 ? body : undefined;
}

const PAGE = 100;

/**
 * The items of a list, fetched as they are wanted. A null says that the node is scanning, and the next may take long.
 * @param {string} path
 * @param {import('./routes.js').Filters} filters
 * @param {AbortSignal} signal
 * @returns {AsyncGenerator<any>}
 */
export async function* items(path, filters, signal) {
  let after;
  do {
    const page = await get(withQuery(path, { ...filters, limit: PAGE, after }), signal);
    yield* page.items;
    after = page.next;
    if (after !== null && page.items.length < PAGE) yield null;
  } while (after !== null);
}

/**
 * Calls `work` every few seconds until `signal` ends, while the page is in sight. Turns never overlap, and a failure
 * waits for the next.
 * @param {number} milliseconds
 * @param {() => Promise<unknown>} work
 * @param {AbortSignal} [signal]
 */
export function every(milliseconds, work, signal) {
  setTimeout(async () => {
    if (signal?.aborted) return;
    if (!document.hidden) await work().catch(() => {});
    every(milliseconds, work, signal);
  }, milliseconds);
}
