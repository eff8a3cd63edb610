// Charts as plain SVG.
import { h, muted, number, svg } from './dom.js';

const KINDS = ['create', 'update', 'recover', 'deactivate'];
const DAY = 86_400_000;
const FEWEST_COLUMNS = 14;
const MOST_COLUMNS = 60;

/** @typedef {{ date: string, operations: Record<string, number> }} Day */

/** @type {(milliseconds: number) => string} */
const date = (milliseconds) => new Date(milliseconds).toISOString().slice(0, 10);

/** @type {(operations: Record<string, number>) => number} */
const sum = (operations) => KINDS.reduce((total, kind) => total + (operations[kind] ?? 0), 0);

export const legend = () => h('ul', { class: 'legend row muted' }, ...KINDS.map((kind) => h('li', { class: kind }, kind)));

/**
 * Operations by kind over the whole history. A column takes as many days as it must for all to fit.
 * @param {Day[]} days
 * @returns {HTMLElement}
 */
export function activity(days) {
  if (days.length === 0) return muted('Nothing has been anchored yet.');
  const last = Date.parse(days[days.length - 1].date);
  const span = Math.max((last - Date.parse(days[0].date)) / DAY + 1, FEWEST_COLUMNS);
  const width = Math.ceil(span / MOST_COLUMNS);
  const first = last - (Math.ceil(span / width) * width - 1) * DAY;
  /** @type {Record<string, number>[]} */
  const columns = Array.from({ length: Math.ceil(span / width) }, () => ({}));
  for (const day of days) {
    const column = columns[Math.floor((Date.parse(day.date) - first) / DAY / width)];
    for (const kind of KINDS) column[kind] = (column[kind] ?? 0) + day.operations[kind];
  }

  const highest = Math.max(2, ...columns.map(sum));
  const step = 2 * 10 ** Math.max(0, Math.floor(Math.log10(highest / 2)));
  const top = Math.ceil(highest / step) * step;
  const bars = columns.map((column, at) => {
    let y = top;
    const parts = KINDS.filter((kind) => column[kind]);
    const title = `${date(first + at * width * DAY)}: ${parts.map((kind) => `${number(column[kind])} ${kind}`).join(', ')}`;
    const rects = parts.map((kind) => svg('rect', { class: kind, x: at + 0.12, width: 0.76, y: (y -= column[kind]), height: column[kind] }));
    return svg('g', {}, svg('title', {}, title), ...rects);
  });
  const unit = width === 1 ? 'day' : `${width} days`;
  const label = `Operations per ${unit} from ${date(first)} to ${date(last)}, at most ${number(Math.max(...columns.map(sum)))}`;
  const grid = [0, top / 2].map((y) => svg('line', { x1: 0, x2: columns.length, y1: y, y2: y }));
  return h('figure', { class: 'chart' },
    h('div', { class: 'scale', 'aria-hidden': 'true' }, ...[top, top / 2, 0].map((value) => h('span', {}, number(value)))),
    svg('svg', { viewBox: `0 0 ${columns.length} ${top}`, preserveAspectRatio: 'none', role: 'img', 'aria-label': label }, ...grid, ...bars),
    h('figcaption', { class: 'dates' }, h('span', {}, date(first)), h('span', {}, `per ${unit}`), h('span', {}, date(last))));
}

/**
 * The largest values as horizontal bars.
 * @param {[string, number][]} rows
 * @param {string} otherwise What to say if there are none.
 * @returns {HTMLElement}
 */
export function ranking(rows, otherwise) {
  const shown = rows.toSorted((a, b) => b[1] - a[1]).slice(0, 6);
  if (shown.length === 0) return muted(otherwise);
  return h('ul', { class: 'bars' }, ...shown.map(([name, value]) => h('li', {},
    h('span', { title: name }, name),
    svg('svg', { 'aria-hidden': 'true' }, svg('rect', { width: `${Math.max(2, (100 * value) / (shown[0][1] || 1))}%`, height: '100%', rx: 3 })),
    h('span', {}, number(value)))));
}
