// Lists of DIDs: all, by declared type, or those that have a key or a commitment.
import { badge, h, heading, muted, panel, span, text } from './dom.js';
import { didLink, link, tabs, tally, timeLink, typeLink, typePath } from './links.js';
import { listing, table } from './listing.js';
import { typeName } from './names.js';
import { get, items } from './node.js';
import { didPath, listPath, only } from './routes.js';
import { terms } from './terms.js';

const DIDS = table([
  ['DID', 'clip', ({ did }) => didLink(did)],
  ['State', '', ({ deactivated }) => badge(deactivated ? 'deactivated' : 'active')],
  ['Type', '', ({ didType }) => typeLink(didType)],
  ['Created', 'named', ({ created }) => timeLink(created)],
  ['Updated', 'named', ({ updated }) => (updated ? timeLink(updated) : muted('never'))],
], ({ did }) => did);

/**
 * Each declared type with its number of DIDs, and null for those without, commonest first.
 * @param {any} stats
 * @returns {[string | null, number][]}
 */
export function typeCounts({ types, totals }) {
  const all = [{ didType: null, dids: totals.didsByType.none ?? 0 }, ...types];
  return all.filter(({ dids }) => dids > 0).sort((a, b) => b.dids - a.dids).map(({ didType, dids }) => [didType, dids]);
}

/** @type {(filters: Record<string, string>, none: Node | string, signal: AbortSignal) => Promise<HTMLElement>} */
const didList = (filters, none, signal) =>
  listing(items('dids', filters, signal), { ...DIDS, noun: 'DID', none }, signal);

/** @type {import('./routes.js').Page} */
export async function didsPage(route, signal) {
  const filters = only(route.filters, ['type', 'untyped', 'thumbprint', 'commitment']);
  // No heading would fit the DIDs that have some type.
  if (filters.untyped !== 'true') delete filters.untyped;
  const { type, untyped, thumbprint, commitment } = filters;
  if (thumbprint) {
    const none = 'No DID has this key in its current document, if that is a key’s thumbprint. '
      + 'Earlier versions are not searched.';
    const list = await didList(filters, none, signal);
    return [heading('DIDs with this key'), h('p', {}, text(thumbprint)), terms('thumbprint'), panel(list)];
  }
  if (commitment) {
    const { method } = await get('status', signal);
    const none = span('No DID has this as its current update or recovery commitment. It could also be the suffix of ',
      link(didPath(`did:${method}:${commitment}`), 'a DID'), ' that is not published.');
    const list = await didList(filters, none, signal);
    return [heading('DIDs with this commitment'), h('p', {}, text(commitment)), terms('commitment'), panel(list)];
  }
  const [stats, list] = await Promise.all([get('stats', signal), didList(filters, 'No DID matches.', signal)]);
  const chosen = type ?? (untyped ? null : undefined);
  /** @type {[string | null | undefined, number][]} */
  const counts = [[undefined, stats.totals.dids], ...typeCounts(stats)];
  const choices = tabs('Type', counts.map(([one, dids]) => (one === undefined
    ? [span('All ', tally(dids)), listPath('dids'), one === chosen]
    : [span(`${typeName(one)} `, tally(dids)), typePath(one), one === chosen])));
  const title = chosen === undefined ? 'DIDs' : `DIDs: ${typeName(chosen)}`;
  const isCut = counts.slice(1).reduce((sum, [, dids]) => sum + dids, 0) < stats.totals.dids;
  const rarer = isCut && h('p', { class: 'muted' }, 'These are the commonest types. Search finds any other by its code.');
  return [heading(title, type && text(type)), terms('did', 'type'), panel(choices, rarer, list)];
}
