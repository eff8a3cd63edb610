// Asks the node. Paths are relative, so the explorer also works behind a proxy that adds a prefix.
import { withQuery } from './routes.js';

/** An answer that asking again would not change, as opposed to the node's silence or its being busy. */
export class Refusal extends Error {}

/** @type {(status: number, body: any) => Error} */
export const errorOf = (status, body) =>
  new (status >= 500 || status === 429 ? Error : Refusal)(body?.message ?? `the answer was ${status}`);

/** A connection that has died in silence would otherwise hold a page's updates up for good. */
const PATIENCE = 30_000;

/**
 * @param {string} path
 * @param {AbortSignal} [signal]
 * @returns {Promise<{ status: number, body: any }>}
 */
export async function ask(path, signal) {
  const limited = AbortSignal.any([AbortSignal.timeout(PATIENCE), ...(signal ? [signal] : [])]);
  const silence = () => { throw new Error('the node does not answer'); };
  const response = await fetch(path, { signal: limited }).catch(silence);
  const text = await response.text().catch(silence);
  try {
    return { status: response.status, body: JSON.parse(text) };
  } catch {
    throw new Error(`the answer was not JSON (${response.status})`);
  }
}

/**
 * @param {string} path
 * @param {AbortSignal} [signal]
 * @returns {Promise<any>}
 */
export async function get(path, signal) {
  const { status, body } = await ask(path, signal);
  if (status !== 200) throw errorOf(status, body);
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
  if (![200, 400, 404].includes(status)) throw errorOf(status, body);
  return status === 200 ? body : undefined;
}

const PAGE = 100;
const LONGEST_PAUSE = 10_000;

/**
 * The items of a list, fetched as they are wanted. A null says that the node is scanning, and the next may take long.
 * @param {string} path
 * @param {import('./routes.js').Filters} filters
 * @param {AbortSignal} signal
 * @returns {AsyncGenerator<any>}
 */
export async function* items(path, filters, signal) {
  let { after } = filters;
  do {
    const page = await get(withQuery(path, { ...filters, limit: PAGE, after }), signal);
    yield* page.items;
    after = page.next;
    if (after !== null && page.items.length < PAGE) yield null;
  } while (after !== null);
}

/**
 * Calls `work` every few seconds until `signal` ends, while the page is in sight. Turns never overlap, and a failure
 * waits for the next. A slow turn earns a longer pause, so that a costly page cannot keep the node busy.
 * @param {number} milliseconds
 * @param {() => Promise<unknown>} work
 * @param {AbortSignal} [signal]
 */
export async function every(milliseconds, work, signal) {
  for (let took = 0; ;) {
    await new Promise((resolve) => setTimeout(resolve, milliseconds + Math.min(3 * took, LONGEST_PAUSE)));
    if (signal?.aborted) return;
    const began = performance.now();
    const isDone = !document.hidden && await work().then(() => true, () => false);
    took = isDone ? performance.now() - began : 0;
  }
}
