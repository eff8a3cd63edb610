// What each term means: a line where it is used, and a page with them all.
import { card, h, heading } from './dom.js';

/** The word as it starts its line, and the rest of that line. */
const TERMS = {
  did: ['A DID', 'is an identifier that its owner controls with keys. It resolves to a document of keys and services.'],
  type: ['A type', 'is a label that a DID takes when it is created. Anyone can declare any, so it proves nothing.'],
  operation: ['An operation', 'creates, updates, recovers or deactivates one DID.'],
  version: ['A version', 'is a DID as an anchor left it, and has that anchor’s number.'],
  commitment: ['A commitment', 'is the hash of the key that must sign the next update, or the next recovery.'],
  thumbprint: ['A thumbprint', 'is the hash of a public key (RFC 7638). It is the same in every DID that has the key.'],
  batch: ['A batch', 'is a set of operations, published as up to five files on IPFS.'],
  cid: ['A CID', 'names a file by its hash, so any source can supply it and none can alter it.'],
  anchor: ['An anchor', 'is a Bitcoin transaction that names a batch, and so fixes its place in history.'],
  writer: ['A writer', 'is the Bitcoin key that pays for anchors. It does not control the DIDs in them.'],
  fee: ['The normalized fee', 'is the network’s price at a block. It sets the least fee, and what a lock buys.'],
  lock: ['A lock', 'is bitcoin that a writer ties up for a time, to be allowed more than 100 operations in a batch.'],
  indexed: ['Indexed', 'means that every file is valid, and every operation is stored.'],
  pending: ['Pending', 'means that this node still lacks a file or a parent transaction. It may arrive at any time.'],
  partial: ['Partial', 'means that a later file is invalid, so the batch counts without its deltas and updates.'],
  rejected: ['Rejected', 'means that the anchor breaks a rule, and counts for nothing.'],
  skipped: ['Skipped', 'means that the anchor was not selected from its block, so its files are never read.'],
  ignored: ['Ignored', 'means that a transaction has the network’s prefix, but is no anchor.'],
  queued: ['Queued', 'means that this node has taken an operation, which counts only once it is anchored.'],
  dead: ['Dead', 'means that this node took an operation, and then found that it cannot apply.'],
  applied: ['Applied', 'means that the operation is part of the DID as it is now.'],
  superseded: ['Superseded', 'means that it did apply, until a later recover or deactivate.'],
  waiting: ['Waiting', 'means that it cannot be judged until a file arrives.'],
  failed: ['Failed', 'means that it is anchored, but breaks a rule.'],
};

/** @type {Record<string, string[]>} */
const lines = TERMS;

/**
 * @param {...string} names
 * @returns {HTMLElement}
 */
export const terms = (...names) => h('p', { class: 'terms' },
  ...[...new Set(names)].map((name) => h('span', {}, h('dfn', {}, lines[name][0]), ` ${lines[name][1]} `)));

const GROUPS = {
  Identifiers: ['did', 'type', 'operation', 'version', 'commitment', 'thumbprint'],
  'The ledger': ['batch', 'cid', 'anchor', 'writer', 'fee', 'lock'],
  'What becomes of an anchor': ['indexed', 'pending', 'partial', 'rejected', 'skipped', 'ignored'],
  'What becomes of an operation': ['queued', 'dead', 'applied', 'superseded', 'waiting', 'failed'],
};

/** @type {import('./routes.js').Page} */
export const termsPage = async () => [
  heading('Terms'),
  h('div', { class: 'halves' }, ...Object.entries(GROUPS).map(([title, names]) =>
    card(title, null, h('div', { class: 'glossary' }, ...names.map((name) => terms(name)))))),
];
