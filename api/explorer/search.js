// Finds the page for what was pasted, or says what was tried.
import { card, h, heading, notice, number, text } from './dom.js';
import { ask, errorOf, find, get } from './node.js';
import { guesses } from './paste.js';
import { readQueue } from './queue.js';
import { didPath, escaped, listPath, pagePath, withQuery } from './routes.js';

/** @typedef {import('./paste.js').Guess} Guess */

/** @type {Record<string, string>} */
const MISSES = {
  hash: 'No scanned block, and no anchor, lock or ignored transaction in one, has the hash ',
  batch: 'No anchor names the batch ',
  cid: 'No batch that this node has read names the file ',
  writer: 'No anchor was paid for by the writer ',
  anchor: 'No scanned block has an anchor with the number ',
  block: 'This node has not scanned a block at the height ',
  type: 'No DID declares the type ',
  jwk: 'A browser hashes only on HTTPS or localhost, so give the thumbprint of the key ',
  token: 'No transaction, block, file or writer is called ',
};

const TAKES = [
  'A DID, long or short, or its suffix. It may be inside a URL or a sentence, and name a version.',
  'An anchor’s number, transaction id or anchor string, or the CID of one of its files.',
  'A block’s height or hash, or a date such as 2024-05-10.',
  'A writer’s address or key hash, or the transaction id of its lock.',
  'A key as a JWK, its thumbprint, a commitment, or a type such as 0005.',
];

/**
 * @param {string} did
 * @param {AbortSignal} signal
 * @returns {Promise<boolean>}
 */
async function isKnown(did, signal) {
  if ((await readQueue(did, signal)).operations.length > 0) return true;
  const { status, body } = await ask(`dids/${escaped(did)}/operations?limit=1`, signal);
  if (status >= 500) throw errorOf(status, body);
  return body.items?.length > 0;
}

/**
 * @param {string} members A key's defining members, as RFC 7638 writes them.
 * @returns {Promise<string>}
 */
async function thumbprintOf(members) {
  const hash = new Uint8Array(await crypto.subtle.digest('SHA-256', new TextEncoder().encode(members)));
  return btoa(String.fromCharCode(...hash)).replaceAll('+', '-').replaceAll('/', '_').replace('=', '');
}

/**
 * The address of what a guess names, if the node has it.
 * @param {Guess} guess
 * @param {any} status
 * @param {AbortSignal} signal
 * @returns {Promise<string | undefined>}
 */
async function locate({ kind, value }, { method, missingParents }, signal) {
  if (kind === 'page') return value;
  if (kind === 'jwk') return crypto.subtle && listPath('dids', { thumbprint: await thumbprintOf(value) });
  if (kind === 'suffix') {
    const did = `did:${method}:${value}`;
    return await isKnown(did, signal) ? didPath(did) : listPath('dids', { commitment: value });
  }
  if (kind === 'anchor' || kind === 'block') return await find(`${kind}s/${value}`, signal) && pagePath(kind, value);
  if (kind === 'type') {
    const found = await find(withQuery('dids', { type: value, limit: 1 }), signal);
    return found?.items.length > 0 ? listPath('dids', { type: value }) : undefined;
  }
  const waiting = missingParents.find((/** @type {any} */ parent) => parent.txid === value);
  if (waiting) return pagePath('anchor', waiting.anchor);
  const found = await find(withQuery('search', { q: value }), signal);
  return found && pagePath(kind === 'batch' ? 'anchor' : found.type, found.id);
}

/** @type {import('./routes.js').Page} */
export async function searchPage({ filters: { q = '' } }, signal) {
  const status = await get('status', signal);
  const tried = guesses(q, status.method);
  for (const guess of tried) {
    const path = await locate(guess, status, signal);
    if (!path || signal.aborted) continue;
    // Back then leads to where the search began.
    location.replace(path);
    return new Promise(() => {});
  }
  const misses = tried.map(({ kind, value }) => notice('warn', MISSES[kind], text(value), '.'));
  const unread = notice('warn', 'Nothing in ', text(q.slice(0, 300)),
    ' looks like a DID, a hash, a CID, an address or a number.');
  return [
    heading('Nothing found'),
    ...(tried.length > 0 ? misses : [unread]),
    tried.length > 0 && h('p', { class: 'muted' }, `This node has scanned up to block ${number(status.tip?.height ?? 0)}.`),
    card('Search takes', null, h('ul', { class: 'lines' }, ...TAKES.map((one) => h('li', {}, one)))),
  ];
}
