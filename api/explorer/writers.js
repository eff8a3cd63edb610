// The busiest writers, and the page of one.
import { anchorList } from './anchors.js';
import { badge, card, count, facts, h, heading, muted, number, panel, sat, text } from './dom.js';
import { blockLink, countLink, link, tally, tiles, writerLink } from './links.js';
import { table, whole } from './listing.js';
import { get } from './node.js';
import { escaped, listPath } from './routes.js';
import { terms } from './terms.js';

const WRITERS = table([
  ['Writer', 'clip', ({ writer, address }) => writerLink(writer, address)],
  ['Operations', 'named figure', ({ writer, operations }) => countLink(listPath('operations', { writer }), operations)],
  ['Anchors', 'named figure', ({ writer, anchors }) => countLink(listPath('anchors', { writer }), anchors)],
  ['Fees', 'named figure', ({ writer, fees }) => link(listPath('anchors', { writer }), sat(fees))],
], ({ writer }) => writer);

const LOCKS = table([
  ['Transaction', 'clip', ({ txid }) => text(txid)],
  ['State', '', ({ inForce }) => badge(inForce ? 'in_force' : 'expired')],
  ['Amount', 'named figure', ({ amount }) => sat(amount)],
  ['Buys', 'named figure', ({ buys }) => count(buys, 'operation')],
  ['From block', 'named figure', ({ height }) => blockLink(height, number(height))],
  ['Ends at block', 'named figure', ({ expires }) => number(expires)],
], ({ txid }) => txid);

/** @type {import('./routes.js').Page} */
export async function writersPage(_route, signal) {
  const { writers, totals } = await get('stats', signal);
  const listed = writers.reduce((/** @type {number} */ sum, /** @type {any} */ one) => sum + one.anchors, 0);
  const extent = listed < totals.anchors
    ? `The ${number(writers.length)} with the most operations. Search finds any other by its address.`
    : `${count(writers.length, 'writer')} in all.`;
  return [heading('Writers'), terms('writer'), panel(writers.length > 0 && whole(WRITERS, writers), muted(extent))];
}

/** @type {import('./routes.js').Page} */
export async function writerPage({ subject }, signal) {
  const { writer, address, anchors, operations, fees, locks } = await get(`writers/${escaped(subject)}`, signal);
  return [
    h('div', { class: 'row title' }, h('h1', {}, 'Writer ', text(address ?? writer))),
    tiles([
      ['Anchors', tally(anchors), listPath('anchors', { writer })],
      ['Operations', tally(operations), listPath('operations', { writer })],
      ['Fees paid', sat(fees), listPath('anchors', { writer })],
    ]),
    card('Key', null, facts([['Address', address && text(address)], ['Key hash', text(writer)]]), terms('writer')),
    card('Locks', null, locks.length > 0 ? whole(LOCKS, locks) : muted('It has none.'), terms('lock')),
    card('Anchors', link(listPath('anchors', { writer }), 'Filter them'), await anchorList({ writer }, 'None.', signal)),
  ];
}
