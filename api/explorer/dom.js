// Builds the page from nodes. No string is ever parsed as markup, so a stranger's text stays text.

/** @typedef {Node | string | null | undefined | false} Child */

/**
 * @template {Element} E
 * @param {E} element
 * @param {Record<string, string | number>} attributes
 * @param {Child[]} children
 * @returns {E}
 */
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  for (const child of children) if (child) element.append(child);
  return element;
}

/** @type {(tag: string, attributes?: Record<string, string | number>, ...children: Child[]) => HTMLElement} */
export const h = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

/** @type {(tag: string, attributes?: Record<string, string | number>, ...children: Child[]) => SVGElement} */
export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS('http://www.w3.org/2000/svg', tag), attributes, children);

/** @type {(title: string, aside: Child, ...children: Child[]) => HTMLElement} */
export const card = (title, aside, ...children) =>
  h('section', { class: 'card' }, h('header', {}, h('h2', {}, title), aside), ...children);

/** @type {(text: string) => HTMLElement} */
export const muted = (text) => h('span', { class: 'muted' }, text);

/** @type {(tone: string, ...children: Child[]) => HTMLElement} */
export const notice = (tone, ...children) => h('p', { class: `notice ${tone}` }, ...children);

/** @type {(pairs: [string, Child][]) => HTMLElement} */
export const facts = (pairs) =>
  h('dl', { class: 'facts' }, ...pairs.flatMap(([name, value]) => (value ? [h('dt', {}, name), h('dd', {}, value)] : [])));

/** @type {Record<string, string>} */
const TONES = {
  active: 'good', applied: 'good', indexed: 'good', updated: 'good', created: 'info',
  pending: 'warn', partial: 'warn', recovered: 'warn', revised: 'warn', fork: 'warn', file_missing: 'warn', unpublished: 'warn',
  skipped: '', ignored: '', replaced_by_recovery: '', create: '', update: '', recover: '', deactivate: '',
};

/** @type {(word: string) => string} */
export const tone = (word) => TONES[word] ?? 'bad';

/** @type {(word: string) => HTMLElement} */
export const badge = (word) => h('span', { class: `badge ${tone(word)}` }, word.replaceAll('_', ' '));

/** @type {(value: number) => string} */
export const number = (value) => value.toLocaleString('en');

/** @type {(value: number, noun: string) => string} */
export const count = (value, noun) => `${number(value)} ${noun}${value === 1 ? '' : 's'}`;

/** @type {(iso: string) => HTMLElement} */
export const time = (iso) => h('time', { datetime: iso }, `${iso.slice(0, 16).replace('T', ' ')} UTC`);

/** @type {(did: string, version?: number | string) => string} */
export const didPath = (did, version) => `#/did/${encodeURIComponent(did)}${version ? `/${version}` : ''}`;

/** @type {(did: string) => HTMLElement} */
export const didLink = (did) => h('a', { class: 'mono text', href: didPath(did) }, did);

/** @type {(anchor: number | string, label?: string) => HTMLElement} */
export const anchorLink = (anchor, label = `anchor ${anchor}`) => h('a', { href: `#/anchor/${anchor}` }, label);

/** @type {(value: unknown) => HTMLElement} */
export const text = (value) => h('code', { class: 'text' }, typeof value === 'string' ? value : JSON.stringify(value));

/**
 * A service's endpoint. Only an http(s) URL becomes a link.
 * @param {unknown} value
 * @returns {HTMLElement}
 */
export function endpoint(value) {
  if (typeof value !== 'string' || !/^https?:\/\//i.test(value) || !URL.canParse(value)) return text(value);
  return h('a', { href: new URL(value).href, rel: 'noopener noreferrer nofollow ugc', target: '_blank' }, text(value));
}
