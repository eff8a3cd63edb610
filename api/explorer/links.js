// A link for each thing that has a page. Each holds the whole name, so that it can be copied; only CSS cuts it short.
import { badge, h, number, time } from './dom.js';
import { typeName } from './names.js';
import { dayPath, didPath, listPath, pagePath } from './routes.js';

/** @typedef {import('./dom.js').Child} Child */

/** @type {(href: string, ...children: Child[]) => HTMLElement} */
export const link = (href, ...children) => h('a', { href }, ...children);

/** @type {(href: string, name: string) => HTMLElement} */
export const hashLink = (href, name) => h('a', { class: 'mono text', href }, name);

/** @type {(did: string) => HTMLElement} */
export const didLink = (did) => hashLink(didPath(did), did);

/** @type {(anchor: number | string, label?: string) => HTMLElement} */
export const anchorLink = (anchor, label = `anchor ${anchor}`) => link(pagePath('anchor', anchor), label);

/** @type {(height: number, label?: string) => HTMLElement} */
export const blockLink = (height, label = `block ${number(height)}`) => link(pagePath('block', height), label);

/** @type {(writer: string, name?: string | null) => HTMLElement} */
export const writerLink = (writer, name) => hashLink(pagePath('writer', writer), name ?? writer);

/** @type {(anchor: number, cid: string) => HTMLElement} */
export const fileLink = (anchor, cid) => hashLink(pagePath('files', anchor), cid);

/** @type {(thumbprint: string) => HTMLElement} */
export const thumbprintLink = (thumbprint) => hashLink(listPath('dids', { thumbprint }), thumbprint);

/** @type {(type: string | null) => string} */
export const typePath = (type) => listPath('dids', type === null ? { untyped: 'true' } : { type });

/** @type {(type: string | null) => HTMLElement} */
export const typeLink = (type) => link(typePath(type), typeName(type));

/** A time on the ledger, which leads to the anchors of its day. @type {(iso: string) => HTMLElement} */
export const timeLink = (iso) => h('a', { class: 'quiet', href: dayPath(iso) }, time(iso));

/** @type {(outcome: string) => HTMLElement} */
export const outcomeLink = (outcome) => h('a', { class: 'bare', href: listPath('anchors', { outcome }) }, badge(outcome));

/** A number of rows, for a link to the list that has them. @type {(value: number) => HTMLElement} */
export const tally = (value) => h('data', { value }, number(value));

/** @type {(href: string, value: number, noun?: string) => HTMLElement} */
export const countLink = (href, value, noun) => link(href, tally(value), noun && ` ${noun}${value === 1 ? '' : 's'}`);

/** @type {(figures: [name: string, value: Child, href: string][]) => HTMLElement} */
export const tiles = (figures) => h('ul', { class: 'tiles' },
  ...figures.map(([name, value, href]) => h('li', {}, link(href, h('span', {}, name), ' ', h('strong', {}, value)))));

/** @type {(label: string, choices: [name: Child, href: string, chosen: boolean][]) => HTMLElement} */
export const tabs = (label, choices) => h('nav', { class: 'tabs', 'aria-label': label },
  ...choices.map(([name, href, chosen]) => h('a', { href, 'aria-current': chosen && 'true' }, name)));
