// An anchor's page: its verdict, the figures behind it, and its operations.
import { reasonLink } from './anchors.js';
import {
  badge, capital, card, count, facts, heading, joined, muted, notice, number, sat, span, text, time, tone,
} from './dom.js';
import {
  blockLink, countLink, didLink, fileLink, hashLink, link, outcomeLink, tabs, timeLink, writerLink,
} from './links.js';
import { listing, table } from './listing.js';
import { KINDS } from './names.js';
import { get } from './node.js';
import { operationsOf } from './operations.js';
import { escaped, pagePath } from './routes.js';
import { terms } from './terms.js';

/** @typedef {import('./dom.js').Child} Child */

/** @type {Record<string, string>} */
const VERDICTS = {
  indexed: 'Every file is valid, and every operation is stored',
  pending: 'It waits',
  partial: 'It counts without its deltas and updates',
  rejected: 'It counts for nothing',
  skipped: 'It is not selected',
  ignored: 'It is ignored',
};

const OPERATIONS = table([
  ['Operation', '', ({ type }) => badge(type)],
  ['DID', 'clip', ({ did }) => didLink(did)],
], ({ did }) => did);

/** @type {(anchor: any) => HTMLElement} */
export const verdict = ({ outcome, reason }) =>
  notice(tone(outcome), `${VERDICTS[outcome]}${reason ? `: ${reason}` : ''}.`);

/** @type {(anchor: any) => [string, Child][]} */
const place = (anchor) => [
  ['Transaction', text(anchor.txid)],
  ['Block', span(blockLink(anchor.height, number(anchor.height)), ' · ', timeLink(anchor.time))],
];

/**
 * A transaction that is no anchor, or that cannot be judged yet.
 * @param {any} transaction
 * @returns {Child[]}
 */
function otherPage(transaction) {
  const parents = (transaction.missingParents ?? []).map((/** @type {string} */ txid) => ['Missing parent', text(txid)]);
  const figures = facts([...place(transaction), ['Anchor string', text(transaction.anchor)], ...parents]);
  return [
    heading(`Transaction ${transaction.number}`, badge(transaction.outcome)),
    verdict(transaction),
    card('Figures', null, figures, terms('anchor', transaction.outcome)),
  ];
}

/**
 * @param {any} anchor
 * @returns {HTMLElement}
 */
function figuresCard(anchor) {
  const { missing, locks, writer } = anchor;
  const files = pagePath('files', anchor.number);
  const yields = KINDS.filter((type) => anchor.counts[type] > 0)
    .map((type) => countLink(pagePath('anchor', anchor.number, { type }), anchor.counts[type], type));
  const locked = locks.map((/** @type {any} */ lock) => ['Lock', span(
    hashLink(pagePath('writer', writer), lock.txid), ` of ${sat(lock.amount)} buys ${count(lock.buys, 'operation')}`)]);
  return card('Figures', link(files, 'Its batch’s files'), facts([
    ...place(anchor),
    ['Anchor string', hashLink(files, anchor.anchor)],
    ['Writer', writerLink(writer, anchor.writerAddress)],
    ['Fee', `${sat(anchor.fee)} paid${anchor.requiredFee ? `, ${sat(anchor.requiredFee)} required` : ''}`],
    ['Normalized fee', blockLink(anchor.height, sat(anchor.normalizedFee))],
    ...locked,
    ['Claims', anchor.claimed !== null && count(anchor.claimed, 'operation')],
    ['Yields', yields.length > 0 ? span(...joined(', ', yields)) : 'nothing'],
    ['Reason', anchor.reasonCode && reasonLink(anchor.reasonCode)],
    ['Missing file', missing && span(fileLink(anchor.number, missing.cid), ' ', muted(missing.file))],
    ['Next try', missing && span(time(missing.nextTry), `, after ${count(missing.attempts, 'attempt')}`)],
  ]), terms('anchor', 'writer', 'fee', ...(locks.length > 0 ? ['lock'] : [])));
}

/**
 * Whether the node can name operations of the batch that do not count.
 * @param {any} anchor
 * @param {AbortSignal} signal
 * @returns {Promise<boolean>}
 */
async function hasUncounted({ number: id, counts, reasonCode }, signal) {
  if (!['file_missing', 'file_invalid'].includes(reasonCode)) return false;
  const pages = await Promise.all(KINDS.filter((type) => counts[type] === 0)
    .map((type) => get(`anchors/${id}/dids?type=${type}&limit=1`, signal)));
  return pages.some((page) => page.items.length > 0 || page.next !== null);
}

/**
 * @param {any} anchor
 * @param {Record<string, string>} filters
 * @param {AbortSignal} signal
 * @returns {Promise<HTMLElement>}
 */
async function operationsCard(anchor, filters, signal) {
  const wanted = { type: filters.type, counted: filters.counted !== 'no' };
  const shape = { ...OPERATIONS, noun: 'operation', none: wanted.counted ? 'None that counts.' : 'None.' };
  const list = await listing(operationsOf(anchor, wanted, signal), shape, signal);
  const isSplit = !wanted.counted || await hasUncounted(anchor, signal);
  const types = KINDS.filter((type) => anchor.counts[type] > 0 || type === wanted.type);
  /** @type {(name: string, chosen: Record<string, string>) => [string, string, boolean]} */
  const choice = (name, chosen) =>
    [name, pagePath('anchor', anchor.number, chosen), chosen.type === filters.type && chosen.counted === filters.counted];
  const choices = tabs('Type', [
    choice(isSplit ? 'All that count' : 'All', {}),
    ...types.map((type) => choice(capital(type), { type })),
    ...(isSplit ? [choice('Those that do not count', { counted: 'no' })] : []),
  ]);
  return card('Operations', (types.length > 1 || isSplit || Boolean(wanted.type)) && choices, list);
}

/** @type {import('./routes.js').Page} */
export async function anchorPage({ subject, filters }, signal) {
  const anchor = await get(`anchors/${escaped(subject)}`, signal);
  if (!anchor.counts) return otherPage(anchor);
  return [
    heading(`Anchor ${anchor.number}`, outcomeLink(anchor.outcome)),
    verdict(anchor),
    figuresCard(anchor),
    await operationsCard(anchor, filters, signal),
  ];
}
