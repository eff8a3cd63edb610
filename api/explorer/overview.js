// The first page: totals, activity and the live feed.
import { activity, legend, ranking } from './charts.js';
import { card, h, muted, notice, number } from './dom.js';
import { liveEvents } from './events.js';
import { every, get } from './node.js';
import { trust } from './trust.js';

/** @type {Record<string, string>} */
const TYPES = {
  '0001': 'Organization', '0002': 'Government', '0003': 'Corporation', '0004': 'Local business',
  '0005': 'Software package', '0006': 'Web app', none: 'No type', other: 'Other types',
};

/**
 * @param {AbortSignal} signal
 * @returns {Promise<HTMLElement[]>}
 */
export async function overview(signal) {
  const warning = notice('warn');
  const tiles = h('dl', { class: 'tiles' });
  const chart = h('div');
  const side = h('div', { class: 'stack' });

  async function refresh() {
    const [status, { totals, daily, writers }] = await Promise.all([get('status', signal), get('stats', signal)]);
    warning.hidden = !status.waiting;
    warning.textContent = status.waiting;
    const figures = [['DIDs', status.dids], ['Operations', status.operations], ['Anchors', status.anchors], ['Pending batches', status.pending]];
    tiles.replaceChildren(...figures.map(([name, value]) => h('div', {}, h('dt', {}, name), h('dd', {}, number(value)))));
    chart.replaceChildren(activity(daily));
    side.replaceChildren(
      ...trust(status),
      card('DIDs by declared type', muted('anyone can declare any'),
        ranking(Object.entries(totals.didsByType).map(([type, dids]) => [TYPES[type] ?? type, dids]), 'No DIDs yet.')),
      card('Busiest writers', muted('operations'),
        ranking(writers.map((/** @type {any} */ one) => [`${one.writer.slice(0, 16)}…`, one.operations]), 'No writers yet.')),
      card('Rejections', muted('anchors'),
        ranking(Object.entries(totals.rejections).map(([code, anchors]) => [code.replaceAll('_', ' '), anchors]), 'None.')));
    return status.seq;
  }

  const seq = await refresh();
  every(3000, refresh, signal);
  const main = h('div', { class: 'stack' }, card('Activity', legend(), chart), liveEvents(seq, signal));
  return [h('h1', { class: 'away' }, 'The network'), warning, tiles, h('div', { class: 'columns' }, main, side)];
}
