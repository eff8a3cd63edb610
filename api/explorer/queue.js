// What this node's writer holds for a DID.
import { badge, capital, card, h, muted, notice, sentence, span, text, time } from './dom.js';
import { anchorLink } from './links.js';
import { ask } from './node.js';
import { escaped } from './routes.js';
import { terms } from './terms.js';

/** @type {Record<string, string>} */
const STAGES = {
  queued: 'It waits for this node’s next batch.',
  broadcast: 'Its transaction is sent, and waits for a block.',
  confirmed: 'Its transaction is in a block, which this node is about to index.',
  dead: 'This node will not anchor it.',
};

/**
 * @typedef {object} Queue
 * @property {any[]} operations Those that are not indexed, oldest first.
 * @property {string} [waiting] What holds the writer up.
 * @property {string} [fault] Why the queue could not be read.
 */

/**
 * @param {string} did
 * @param {AbortSignal} signal
 * @returns {Promise<Queue>}
 */
export async function readQueue(did, signal) {
  const { status, body } = await ask(`operations/${escaped(did)}`, signal);
  if ([400, 404, 501].includes(status)) return { operations: [] };
  if (status !== 200) return { operations: [], fault: body.message };
  const operations = [...body.earlier, body].filter((operation) => operation.status !== 'indexed');
  return { operations, waiting: body.waiting };
}

/** @type {(operation: any) => boolean} */
const isDead = ({ status }) => status === 'dead';

/** @type {(operation: any) => HTMLElement} */
const row = ({ type, status, accepted, txid, anchor, reason, warning }) => h('li', {},
  h('div', { class: 'row' }, h('h3', {}, capital(type)), badge(status), accepted && muted('taken ', time(accepted))),
  h('p', { class: 'text' }, [STAGES[status], ...[reason, warning].filter(Boolean).map(sentence)].join(' ')),
  txid && h('p', { class: 'muted' }, 'Transaction ', text(txid), anchor && span(' · ', anchorLink(anchor))));

/**
 * @param {Queue} queue
 * @returns {import('./dom.js').Child}
 */
export function queueCard({ operations, waiting, fault }) {
  if (fault) return notice('warn', `This node’s queue could not be read: ${fault}.`);
  const isLive = !operations.every(isDead);
  return operations.length > 0 && card('In this node’s queue', muted('this page updates itself'),
    h('ul', { class: 'lines queue' }, ...operations.map(row)),
    isLive && waiting && notice('warn', `The writer waits: ${waiting}.`),
    terms(...(isLive ? ['queued'] : []), ...(operations.some(isDead) ? ['dead'] : [])));
}
