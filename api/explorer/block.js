// A Bitcoin block, as far as it concerns the network.
import { anchorList } from './anchors.js';
import { badge, card, facts, h, heading, muted, number, sat, sentence, text } from './dom.js';
import { anchorLink, blockLink, countLink, timeLink } from './links.js';
import { table, whole } from './listing.js';
import { get } from './node.js';
import { escaped, listPath } from './routes.js';
import { terms } from './terms.js';

/** The node names no more of a block's other transactions than this. */
const LISTED_OTHERS = 100;

const OTHERS = table([
  ['Transaction', 'lead', (other) => anchorLink(other.number, String(other.number))],
  ['Outcome', '', ({ outcome }) => badge(outcome)],
  ['Why', 'prose', ({ reason }) => sentence(reason)],
], (other) => other.number);

/** @type {import('./routes.js').Page} */
export async function blockPage({ subject }, signal) {
  const block = await get(`blocks/${escaped(subject)}`, signal);
  const { height, previous, next, others } = block;
  const neighbours = h('nav', { class: 'tabs aside', 'aria-label': 'Neighbouring blocks' },
    previous !== null && blockLink(previous, `← Block ${number(previous)}`),
    next !== null && blockLink(next, `Block ${number(next)} →`));
  return [
    heading(`Block ${number(height)}`, neighbours),
    card('Figures', null, facts([
      ['Hash', text(block.hash)],
      ['Time', timeLink(block.time)],
      ['Transactions', typeof block.transactions === 'number' && number(block.transactions)],
      ['Anchors', countLink(listPath('anchors', { height }), block.anchors, 'anchor')],
      ['Normalized fee', sat(block.normalizedFee)],
    ]), terms('anchor', 'fee')),
    card('Anchors', null, await anchorList({ height, order: 'asc' }, 'This block has no anchor.', signal)),
    others.length > 0 && card('Other transactions with the prefix',
      others.length >= LISTED_OTHERS && muted(`the first ${LISTED_OTHERS}`),
      whole(OTHERS, others), terms(...others.map((/** @type {any} */ other) => other.outcome))),
  ];
}
