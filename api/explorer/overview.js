// The first page: totals, charts and the live feed.
import { activity, fees, growth, legend, ranking } from './charts.js';
import { typeCounts } from './dids.js';
import { capital, card, h, muted, notice, sat, words } from './dom.js';
import { liveEvents } from './events.js';
import { link, tally, tiles, typePath } from './links.js';
import { typeName } from './names.js';
import { every, get } from './node.js';
import { patch } from './patch.js';
import { listPath, pagePath } from './routes.js';
import { terms } from './terms.js';
import { trust } from './trust.js';

const WRITERS = 5;

/**
 * @param {any} stats
 * @returns {HTMLElement[]}
 */
function rankings(stats) {
  const types = typeCounts(stats).map(([type, value]) => ({ name: typeName(type), value, href: typePath(type) }));
  const writers = stats.writers.slice(0, WRITERS).map((/** @type {any} */ { writer, address, operations }) => (
    { name: address ?? writer, value: operations,
      href: listPath('operations', { writer }), home: pagePath('writer', writer) }));
  /** @type {(filter: string, counts: Record<string, number>) => Parameters<typeof ranking>[0]} */
  const anchors = (filter, counts) => Object.entries(counts)
    .map(([code, value]) => ({ name: capital(words(code)), value, href: listPath('anchors', { [filter]: code }) }));
  return [
    card('DIDs by declared type', link(listPath('dids'), 'All types'), ranking(types, 'No DIDs yet.'), terms('type')),
    card('Writers by operations', link(listPath('writers'), 'More writers'), ranking(writers, 'None yet.'),
      terms('writer')),
    card('Anchors by outcome', link(listPath('terms'), 'What they mean'),
      ranking(anchors('outcome', stats.totals.outcomes), 'No anchors yet.')),
    card('Rejections', muted('anchors, by reason'), ranking(anchors('reason', stats.totals.rejections), 'None.')),
  ];
}

/** @type {import('./routes.js').Page} */
export async function overview(_route, signal) {
  const [top, charts, side] = [0, 1, 2].map(() => h('div', { class: 'stack' }));
  /** @type {{ mark: string, stats: any } | undefined} */
  let known;

  async function refresh() {
    const status = await get('status', signal);
    // The statistics hold every day since the first, and change only with the feed.
    const mark = `${status.indexId} ${status.seq} ${status.tip?.hash}`;
    if (known?.mark !== mark) known = { mark, stats: await get('stats', signal) };
    const { stats } = known;
    const { totals, daily } = stats;
    patch(top, [
      status.waiting && notice('warn', status.waiting),
      tiles([
        ['DIDs', tally(status.dids), listPath('dids')],
        ['Operations', tally(status.operations), listPath('operations')],
        ['Anchors', tally(status.anchors), listPath('anchors')],
        ['Pending batches', tally(status.pending), listPath('pending')],
      ]),
      terms('did', 'operation', 'batch', 'anchor'),
    ]);
    patch(charts, [
      card('Activity', legend(totals.operations), activity(daily)),
      h('div', { class: 'halves' },
        card('Growth', muted('DIDs in all'), growth(daily)),
        card('Fees', link(listPath('anchors'), `${sat(totals.fees)} in all`), fees(daily))),
    ]);
    patch(side, [...trust(status), ...rankings(stats)]);
    return status.seq;
  }

  const seq = await refresh();
  const outdated = notice('bad', 'These figures could not be renewed, and may be out of date.');
  outdated.dataset.key = 'outdated';
  every(3000, () => refresh().catch(() => top.prepend(outdated)), signal);
  const wide = h('div', { class: 'stack' }, charts, liveEvents(seq, signal));
  return [h('h1', { class: 'away' }, 'The network'), top, h('div', { class: 'columns' }, wide, side)];
}
