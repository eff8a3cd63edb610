// Charts as plain SVG. Each column and each bar is a link to what it counts.
import { count, h, muted, number, sat, svg } from './dom.js';
import { countLink, tally } from './links.js';
import { KINDS } from './names.js';
import { daysAfter, daysBetween, listPath } from './routes.js';

const FEWEST_COLUMNS = 14;
const MOST_COLUMNS = 60;

/** @typedef {{ date: string, anchors: number, fees: number, dids: number, operations: Record<string, number> }} Day */
/** The days of a column; `until` is the first that it lacks.
 * @typedef {{ since: string, until: string, days: Day[] }} Period */
/** @typedef {{ parts: [series: string, value: number][], says: string, href: string }} Column */

/** @type {(values: number[]) => number} */
const sum = (values) => values.reduce((total, value) => total + value, 0);

/** @type {(value: number) => string} */
const compact = (value) => value.toLocaleString('en', { notation: 'compact', maximumFractionDigits: 1 });

/**
 * The whole history in equal periods, each of as many days as it takes for all to fit.
 * @param {Day[]} days
 * @returns {Period[]}
 */
function periods(days) {
  const end = daysAfter(days[days.length - 1].date, 1);
  const span = Math.max(daysBetween(days[0].date, end), FEWEST_COLUMNS);
  const width = Math.ceil(span / MOST_COLUMNS);
  const length = Math.ceil(span / width);
  return Array.from({ length }, (_, at) => {
    const [since, until] = [at, at + 1].map((edge) => daysAfter(end, (edge - length) * width));
    return { since, until, days: days.filter(({ date }) => since <= date && date < until) };
  });
}

/**
 * A chart is one stop for the Tab key, and the arrows move within it.
 * @param {Event} event
 */
function walk(event) {
  const { key, target } = /** @type {KeyboardEvent} */ (event);
  if (!(target instanceof Element) || !['ArrowLeft', 'ArrowRight'].includes(key)) return;
  const next = key === 'ArrowLeft' ? target.previousElementSibling : target.nextElementSibling;
  if (next instanceof SVGAElement) next.focus();
  event.preventDefault();
}

/**
 * @param {string} name
 * @param {Day[]} days
 * @param {(period: Period) => Column | undefined} measure
 * @returns {HTMLElement}
 */
function chart(name, days, measure) {
  if (days.length === 0) return muted('Nothing has been anchored yet.');
  const all = periods(days);
  const width = daysBetween(all[0].since, all[0].until);
  const columns = all.flatMap((period, at) => {
    const column = measure(period);
    return column ? [{ ...column, ...period, at }] : [];
  });
  const highest = Math.max(2, ...columns.map(({ parts }) => sum(parts.map(([, value]) => value))));
  const step = 2 * 10 ** Math.max(0, Math.floor(Math.log10(highest / 2)));
  const top = Math.ceil(highest / step) * step;
  const bars = columns.map(({ parts, says, href, since, until, at }, nth) => {
    let y = 100;
    const rects = parts.filter(([, value]) => value > 0).map(([series, value]) => {
      const height = (100 * value) / top;
      return svg('rect', { class: series, x: at + 0.12, width: 0.76, y: (y -= height), height });
    });
    const label = `${width === 1 ? since : `${since} to ${daysAfter(until, -1)}`}: ${says}`;
    return svg('a', { href, 'aria-label': label, 'data-key': since, tabindex: nth === columns.length - 1 ? 0 : -1 },
      svg('title', {}, label), svg('rect', { class: 'reach', x: at, width: 1, y: 0, height: 100 }), ...rects);
  });
  const unit = width === 1 ? 'day' : `${width} days`;
  const [first, last] = [all[0].since, days[days.length - 1].date];
  const grid = [0, 50].map((y) => svg('line', { x1: 0, x2: all.length, y1: y, y2: y }));
  const plot = svg('svg', {
    viewBox: `0 0 ${all.length} 100`,
    preserveAspectRatio: 'none',
    role: 'group',
    'aria-label': `${name} per ${unit} from ${first} to ${last}`,
  }, ...grid, ...bars);
  plot.addEventListener('keydown', walk);
  return h('figure', { class: 'chart' },
    h('div', { class: 'scale', 'aria-hidden': 'true' }, ...[top, top / 2, 0].map((value) => h('span', {}, compact(value)))),
    plot,
    h('figcaption', { class: 'dates' }, h('span', {}, first), h('span', {}, `per ${unit}`), h('span', {}, last)));
}

/** @type {(all: Day[]) => HTMLElement} */
export const activity = (all) => chart('Operations', all, ({ since, until, days }) => {
  /** @type {[string, number][]} */
  const parts = KINDS.map((kind) => [kind, sum(days.map((day) => day.operations[kind]))]);
  const total = sum(parts.map(([, value]) => value));
  const kinds = parts.filter(([, value]) => value > 0).map(([kind, value]) => count(value, kind)).join(', ');
  const says = `${count(total, 'operation')} (${kinds})`;
  return total > 0 ? { parts, says, href: listPath('operations', { since, until }) } : undefined;
});

/** @type {(all: Day[]) => HTMLElement} */
export const fees = (all) => chart('Fees', all, ({ since, until, days }) => {
  const [paid, anchors] = [sum(days.map((day) => day.fees)), sum(days.map((day) => day.anchors))];
  const says = `${count(anchors, 'anchor')} paid ${sat(paid)}`;
  return anchors > 0 ? { parts: [['fees', paid]], says, href: listPath('anchors', { since, until }) } : undefined;
});

/** @type {(all: Day[]) => HTMLElement} */
export const growth = (all) => chart('Growth', all, ({ since, until, days }) => {
  const before = sum(all.filter((day) => day.date < since).map((day) => day.dids));
  const [added, creates] = [sum(days.map((day) => day.dids)), sum(days.map((day) => day.operations.create))];
  const says = `${count(creates, 'create')}, for ${count(before + added, 'DID')} in all`;
  const href = listPath('operations', { type: 'create', since, until });
  return before + added > 0 ? { parts: [['earlier', before], ['create', added]], says, href } : undefined;
});

/** @type {(totals: Record<string, number>) => HTMLElement} */
export const legend = (totals) => h('ul', { class: 'legend row muted' }, ...KINDS.map((type) =>
  h('li', { class: type }, countLink(listPath('operations', { type }), totals[type], type))));

/**
 * The largest values as horizontal bars. The number leads to what it counts, and the name to `home` if there is one.
 * @param {{ name: string, value: number, href: string, home?: string }[]} rows
 * @param {string} otherwise What to say if there are none.
 * @returns {HTMLElement}
 */
export function ranking(rows, otherwise) {
  const shown = rows.filter(({ value }) => value > 0).sort((a, b) => b.value - a.value).slice(0, 8);
  if (shown.length === 0) return muted(otherwise);
  return h('ul', { class: 'bars' }, ...shown.map(({ name, value, href, home }) => {
    const width = `${Math.max(2, (100 * value) / shown[0].value)}%`;
    return h('li', { 'data-key': href },
      h('a', { href: home ?? href, class: home && 'mono' }, name),
      h('a', { href, class: 'bar', 'aria-label': `${number(value)}: ${name}` },
        svg('svg', { 'aria-hidden': 'true' }, svg('rect', { width, height: '100%', rx: 3 })), tally(value)));
  }));
}
