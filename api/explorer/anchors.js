// Lists of anchors, newest first.
import { capital, heading, muted, number, panel, sat, span, words } from './dom.js';
import { filterForm } from './filters.js';
import { anchorLink, blockLink, countLink, link, outcomeLink, tabs, timeLink, writerLink } from './links.js';
import { listing, table } from './listing.js';
import { OUTCOMES } from './names.js';
import { items } from './node.js';
import { listPath, only, pagePath } from './routes.js';
import { terms } from './terms.js';

const FIELDS = ['writer', 'height', 'since', 'until', 'reason', 'order'];

/** @type {(code: string) => HTMLElement} */
export const reasonLink = (code) => link(listPath('anchors', { reason: code }), words(code));

const ANCHORS = table([
  ['Anchor', 'lead', (anchor) => anchorLink(anchor.number, String(anchor.number))],
  ['Outcome', '', ({ outcome, reasonCode }) =>
    span(outcomeLink(outcome), ' ', reasonCode && muted(reasonLink(reasonCode)))],
  ['Block', 'named', ({ height }) => blockLink(height, number(height))],
  ['Time', '', ({ time }) => timeLink(time)],
  ['Writer', 'named clip', ({ writer, writerAddress }) => writerLink(writer, writerAddress)],
  ['Operations', 'named figure', (anchor) => countLink(pagePath('anchor', anchor.number), anchor.operations)],
  ['Fee', 'named figure', ({ fee }) => sat(fee)],
], (anchor) => anchor.number);

/** @type {(filters: import('./routes.js').Filters, none: string, signal: AbortSignal) => Promise<HTMLElement>} */
export const anchorList = (filters, none, signal) =>
  listing(items('anchors', { order: 'desc', ...filters }, signal), { ...ANCHORS, noun: 'anchor', none }, signal);

/** @type {import('./routes.js').Page} */
export async function anchorsPage(route, signal) {
  const filters = only(route.filters, ['outcome', ...FIELDS]);
  const list = await anchorList(filters, 'No anchor matches.', signal);
  const choices = tabs('Outcome', [undefined, ...OUTCOMES].map((outcome) =>
    [capital(outcome ?? 'all'), listPath('anchors', { ...filters, outcome }), outcome === filters.outcome]));
  return [
    heading('Anchors'),
    terms('anchor', 'batch', ...(filters.outcome ? [filters.outcome] : [])),
    panel(choices, filterForm('anchors', filters, FIELDS), list),
  ];
}
