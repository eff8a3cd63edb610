// The batches that wait, and what each lacks.
import { count, heading, muted, notice, number, panel, sentence, span, text, time } from './dom.js';
import { anchorLink, fileLink, timeLink } from './links.js';
import { listing, table } from './listing.js';
import { get, items } from './node.js';
import { terms } from './terms.js';

/** `/status` names no more missing parents than this. */
const LISTED_PARENTS = 100;

/**
 * @param {any} anchor
 * @returns {HTMLElement}
 */
function lack({ number: anchor, missing, missingParents, reason }) {
  if (missing) return span(`${missing.file} `, fileLink(anchor, missing.cid));
  if (!missingParents) return span(sentence(reason ?? 'its files are not read yet'));
  const others = missingParents.length > 1 && ` and ${number(missingParents.length - 1)} more`;
  return span('parent transaction ', text(missingParents[0]), others);
}

const PENDING = table([
  ['Anchor', 'lead', (anchor) => anchorLink(anchor.number, String(anchor.number))],
  ['Anchored', '', (anchor) => timeLink(anchor.time)],
  ['Lacks', 'named clip', lack],
  ['Tried', 'named figure', ({ missing }) => (missing ? count(missing.attempts, 'time') : muted('–'))],
  ['Next try', 'named', ({ missing }) => (missing ? time(missing.nextTry) : muted('–'))],
], (anchor) => anchor.number);

/**
 * A transaction that waits for a parent is not yet an anchor, so only the status has it.
 * @param {{ anchor: number }[]} missingParents
 * @param {AbortSignal} signal
 * @returns {AsyncGenerator<any>}
 */
async function* pending(missingParents, signal) {
  for (const anchor of new Set(missingParents.map((parent) => parent.anchor))) {
    const found = await get(`anchors/${anchor}`, signal);
    if (found.missingParents) yield found;
  }
  yield* items('anchors', { outcome: 'pending', order: 'desc' }, signal);
}

/** @type {import('./routes.js').Page} */
export async function pendingPage(_route, signal) {
  const { missingParents } = await get('status', signal);
  const shape = { ...PENDING, noun: 'pending anchor', none: 'No batch is pending.' };
  const meaning = terms('batch', 'pending');
  meaning.append('A batch that arrives late keeps its place in history, so it can change a DID’s past.');
  return [
    heading('Pending batches'),
    meaning,
    missingParents.length >= LISTED_PARENTS && notice('warn', 'More transactions may wait for a parent than are listed.'),
    panel(await listing(pending(missingParents, signal), shape, signal)),
  ];
}
