// An anchor's page: its verdict, the figures behind it, and its DIDs.
import { badge, card, count, didLink, facts, h, muted, notice, number, text, time, tone } from './dom.js';
import { get, paged } from './node.js';

/** @type {Record<string, string>} */
const VERDICTS = {
  indexed: 'Every file is valid, and every operation is stored',
  pending: 'It waits',
  partial: 'It counts without its deltas and updates',
  rejected: 'It counts for nothing',
  skipped: 'It is not selected',
  ignored: 'It is ignored',
};

/**
 * @param {AbortSignal} signal
 * @param {string} id A transaction id or an anchor number.
 * @returns {Promise<HTMLElement[]>}
 */
export async function anchorPage(signal, id) {
  const anchor = await get(`anchors/${encodeURIComponent(id)}`, signal);
  const { outcome, reason, missing, counts = {}, locks = [] } = anchor;
  const required = anchor.requiredFee ? `, ${number(anchor.requiredFee)} required` : '';
  const kinds = Object.entries(counts).filter(([, total]) => total > 0).map(([kind, total]) => count(total, kind));
  const figures = card('Figures', null, facts([
    ['Transaction', text(anchor.txid)],
    ['Block', h('span', {}, `${number(anchor.height)} · `, time(anchor.time))],
    ['Anchor string', text(anchor.anchor)],
    ['Writer', anchor.writer && text(anchor.writer)],
    ['Fee', anchor.writer && `${number(anchor.fee)} sat paid${required}`],
    ['Normalized fee', anchor.writer && `${number(anchor.normalizedFee)} sat`],
    ...locks.map((/** @type {any} */ lock) => ['Lock', h('span', {}, text(lock.txid), ` of ${number(lock.amount)} sat buys ${number(lock.buys)}`)]),
    ['Yields', kinds.join(', ') || 'nothing'],
    ['Missing file', missing && text(missing.cid)],
    ['Next try', missing && h('span', {}, time(missing.nextTry), `, after ${count(missing.attempts, 'attempt')}`)],
  ]));
  const list = h('ul', { class: 'lines events' });
  const dids = await paged(`anchors/${anchor.number}/dids`, list, ({ did, type }) => h('li', {}, badge(type), didLink(did)), signal);
  return [
    h('div', { class: 'row' }, h('h1', {}, `${outcome === 'ignored' ? 'Transaction' : 'Anchor'} ${anchor.number}`), badge(outcome)),
    notice(tone(outcome), `${VERDICTS[outcome]}${reason ? `: ${reason}` : ''}.`),
    figures,
    card('DIDs', null, ...(list.children.length > 0 ? dids : [muted('None that this node can name.')])),
  ];
}
