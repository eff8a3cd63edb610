// Builds the page from nodes. No string is ever parsed as markup, so a stranger's text stays text.

/** @typedef {Node | string | null | undefined | false} Child */
/** @typedef {Record<string, string | number | undefined | false>} Attributes */

/**
 * @template {Element} E
 * @param {E} element
 * @param {Attributes} attributes
 * @param {Child[]} children
 * @returns {E}
 */
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== undefined && value !== false) element.setAttribute(name, String(value));
  }
  for (const child of children) if (child) element.append(child);
  return element;
}

/** @type {(tag: string, attributes?: Attributes, ...children: Child[]) => HTMLElement} */
export const h = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

/** @type {(tag: string, attributes?: Attributes, ...children: Child[]) => SVGElement} */
export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS('http://www.w3.org/2000/svg', tag), attributes, children);

/** @type {(id: string) => HTMLElement} */
export const part = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @type {(...children: Child[]) => HTMLElement} */
export const span = (...children) => h('span', {}, ...children);

/** @type {(separator: string, children: Child[]) => Child[]} */
export const joined = (separator, children) => children.filter(Boolean).flatMap((child) => [separator, child]).slice(1);

/** @type {(title: string, ...aside: Child[]) => HTMLElement} */
export const heading = (title, ...aside) => h('div', { class: 'row title' }, h('h1', {}, title), ...aside);

/** @type {(title: string, aside: Child, ...children: Child[]) => HTMLElement} */
export const card = (title, aside, ...children) =>
  h('section', { class: 'card', 'data-key': title }, h('header', {}, h('h2', {}, title), aside), ...children);

/** @type {(...children: Child[]) => HTMLElement} */
export const panel = (...children) => h('div', { class: 'card' }, ...children);

/** @type {(...children: Child[]) => HTMLElement} */
export const muted = (...children) => h('span', { class: 'muted' }, ...children);

/** @type {(tone: string, ...children: Child[]) => HTMLElement} */
export const notice = (tone, ...children) => h('p', { class: `notice ${tone}` }, ...children);

/** A button that draws the page again. @type {(label: string) => HTMLElement} */
export const renewal = (label) => h('button', { type: 'button', class: 'renew' }, label);

/** Pairs without a value are left out. @type {(pairs: [string, Child][]) => HTMLElement} */
export const facts = (pairs) => h('dl', { class: 'facts' },
  ...pairs.map(([name, value]) => value && h('div', { 'data-key': name }, h('dt', {}, name), h('dd', {}, value))));

/** @type {Record<string, string>} */
const TONES = Object.fromEntries(Object.entries({
  good: 'active applied indexed updated stored in_force',
  info: 'created queued broadcast confirmed',
  warn: 'pending partial recovered revised fork unpublished waiting missing',
  plain: 'skipped ignored superseded unread expired create update recover deactivate',
}).flatMap(([name, words]) => words.split(' ').map((word) => [word, name])));

/** @type {(word: string) => string} */
export const tone = (word) => TONES[word] ?? 'bad';

/** @type {(code: string) => string} */
export const words = (code) => code.replaceAll('_', ' ');

/** @type {(phrase: string) => string} */
export const capital = (phrase) => `${phrase.slice(0, 1).toUpperCase()}${phrase.slice(1)}`;

/** @type {(phrase: string) => string} */
export const sentence = (phrase) => `${capital(phrase)}${phrase.endsWith('.') ? '' : '.'}`;

/** @type {(word: string) => HTMLElement} */
export const badge = (word) => h('span', { class: `badge ${tone(word)}` }, words(word));

/** @type {(value: number) => string} */
export const number = (value) => value.toLocaleString('en');

/** @type {(value: number) => string} */
export const sat = (value) => `${number(value)}\u00a0sat`;

/** @type {(value: number, noun: string) => string} */
export const count = (value, noun) => `${number(value)} ${noun}${value === 1 ? '' : 's'}`;

/** @type {(iso: string) => HTMLElement} */
export const time = (iso) => h('time', { datetime: iso }, `${iso.slice(0, 16).replace('T', ' ')} UTC`);

/** Spells out, as JSON would, what cannot be seen or would reorder the text around it. @type {(raw: string) => string} */
const visible = (raw) => raw.replace(/(?![ \n])[\p{Cc}\p{Cf}\p{Z}]/gu, (found) =>
  found.split('').map((unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`).join(''));

/** @type {(value: unknown) => HTMLElement} */
export const text = (value) =>
  h('code', { class: 'text' }, visible(value && typeof value === 'string' ? value : JSON.stringify(value) ?? ''));

/** @type {(summary: string, value: unknown) => HTMLElement} */
export const json = (summary, value) =>
  h('details', {}, h('summary', {}, summary), h('pre', {}, visible(JSON.stringify(value, null, 2))));

/**
 * A service's endpoint. Only an http(s) URL becomes a link, with its host beside it if that is not as it reads.
 * @param {unknown} value
 * @returns {HTMLElement}
 */
export function endpoint(value) {
  if (typeof value !== 'string' || !/^https?:\/\//i.test(value) || !URL.canParse(value)) return text(value);
  const { href, hostname } = new URL(value);
  const anchor = h('a', { href, rel: 'noopener noreferrer nofollow ugc', target: '_blank' }, text(value));
  const written = /^https?:\/\/(\[.*?\]|[^/?#:]*)(?::\d*)?(?:[/?#]|$)/i.exec(value)?.[1];
  return written?.toLowerCase() === hostname ? anchor : span(anchor, ' ', muted('leads to ', text(hostname)));
}
