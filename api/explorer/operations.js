// Lists of operations, by way of the anchors that hold them.
import { badge, capital, heading, number, panel } from './dom.js';
import { filterForm } from './filters.js';
import { anchorLink, blockLink, didLink, tabs, timeLink } from './links.js';
import { listing, table } from './listing.js';
import { KINDS } from './names.js';
import { items, Refusal } from './node.js';
import { listPath, only } from './routes.js';
import { terms } from './terms.js';

const FIELDS = ['writer', 'height', 'since', 'until', 'order'];
/** After so many anchors without a match, the visitor is told that the search goes on. */
const PATIENCE = 100;
/** Each anchor costs a request, and many hold one operation. */
const AT_ONCE = 6;

const OPERATIONS = table([
  ['Operation', '', ({ type }) => badge(type)],
  ['DID', 'clip', ({ did }) => didLink(did)],
  ['Anchor', 'named', ({ anchor }) => anchorLink(anchor.number, String(anchor.number))],
  ['Block', 'named', ({ anchor }) => blockLink(anchor.height, number(anchor.height))],
  ['Time', '', ({ anchor }) => timeLink(anchor.time)],
], ({ anchor, did }) => `${anchor.number} ${did}`);

/**
 * The operations that an anchor's counts include, or else those that a missing or invalid file keeps out of them.
 * @param {any} anchor
 * @param {{ type?: string, counted: boolean }} wanted
 * @param {AbortSignal} signal
 * @returns {AsyncGenerator<any>}
 */
export async function* operationsOf(anchor, { type, counted }, signal) {
  for await (const one of items(`anchors/${anchor.number}/dids`, { type }, signal)) {
    if (one && (anchor.counts[one.type] > 0) === counted) yield { ...one, anchor };
  }
}

/**
 * Starts a source now, and leaves its failure for whoever reads it.
 * @param {AsyncGenerator<any>} source
 * @returns {AsyncGenerator<any>}
 */
function started(source) {
  const first = source.next();
  first.catch(() => {});
  return (async function* rest() {
    const { value, done } = await first;
    if (done) return;
    yield value;
    yield* source;
  })();
}

/**
 * @param {Record<string, string>} filters
 * @param {AbortSignal} signal
 * @returns {AsyncGenerator<any>}
 */
async function* operations({ type, ...filters }, signal) {
  const ahead = [];
  let passed = 0;
  for await (const anchor of items('anchors', { order: 'desc', ...filters }, signal)) {
    if (anchor && (type ? anchor.counts[type] : anchor.operations) > 0) {
      ahead.push(started(operationsOf(anchor, { type, counted: true }, signal)));
      if (ahead.length === AT_ONCE) yield* ahead.splice(0, 1)[0];
    } else if (!anchor || ++passed % PATIENCE === 0) {
      for (const source of ahead.splice(0)) yield* source;
      yield null;
    }
  }
  for (const source of ahead) yield* source;
}

/** @type {import('./routes.js').Page} */
export async function operationsPage(route, signal) {
  const filters = only(route.filters, ['type', ...FIELDS]);
  if (filters.type && !KINDS.includes(filters.type)) throw new Refusal(`the type must be one of ${KINDS.join(', ')}`);
  const shape = { ...OPERATIONS, noun: 'operation', none: 'No operation matches.' };
  const list = await listing(operations(filters, signal), shape, signal);
  const choices = tabs('Type', [undefined, ...KINDS].map((type) =>
    [capital(type ?? 'all'), listPath('operations', { ...filters, type }), type === filters.type]));
  const meaning = terms('operation');
  meaning.append('A DID’s page says which of its operations applied.');
  return [heading('Operations'), meaning, panel(choices, filterForm('operations', filters, FIELDS), list)];
}
