// A DID's operations, each with what it did to the document.
import { purposeList } from './document.js';
import { badge, capital, card, endpoint, h, joined, muted, number, sentence, span, text, tone } from './dom.js';
import { anchorLink, blockLink, link, thumbprintLink, timeLink } from './links.js';
import { listing } from './listing.js';
import { items } from './node.js';
import { didPath, escaped, pagePath } from './routes.js';
import { terms } from './terms.js';

/** @typedef {import('./dom.js').Child} Child */

/**
 * A key or a service, as it was before or after.
 * @param {string} target
 * @param {any} value
 * @returns {HTMLElement}
 */
function material(target, value) {
  if (target === 'service') return span(endpoint(value.endpoint), ' ', value.type && muted(text(value.type)));
  const traits = joined(' · ', [value.curve && text(value.curve), purposeList(value.purposes), text(value.type)]);
  return span(value.thumbprint && thumbprintLink(value.thumbprint), ' ', h('span', { class: 'muted traits' }, ...traits));
}

/** @type {(side: string, label: string, content: Child) => HTMLElement} */
const line = (side, label, content) =>
  h('div', { class: `side ${side}` }, h('span', { class: 'mark' }, label), ' ', content);

/** @type {(effect: any) => HTMLElement} */
const effect = ({ action, target, id, old, new: fresh }) => h('li', {},
  h('p', {}, `${capital(action)} ${target} `, text(`#${id}`)),
  old && line('old', 'old', material(target, old)),
  fresh && line('new', 'new', material(target, fresh)));

/**
 * What an operation that did not apply asks for.
 * @param {any} change
 * @returns {HTMLElement}
 */
function wish({ action, target, id, value, ...key }) {
  if (action === 'clear') return h('li', {}, 'Asks to start from an empty document');
  const asked = target === 'service' ? { endpoint: value } : { ...key, type: value };
  return h('li', {},
    h('p', {}, `Asks to ${action === 'add' ? 'set' : 'remove'} ${target} `, text(`#${id}`)),
    action === 'add' && line('asked', 'to', material(target, asked)));
}

/**
 * @param {any} operation
 * @returns {Child}
 */
function why({ status, cause, causeAnchor, reason, anchor }) {
  if (status === 'superseded') {
    return span(`It applied, until the DID was ${cause}`, causeAnchor && span(' in ', anchorLink(causeAnchor)), '.');
  }
  return reason && span(sentence(reason), ' ',
    status === 'waiting' && link(pagePath('files', anchor), 'See its files'),
    causeAnchor && span('See ', anchorLink(causeAnchor), '.'));
}

/**
 * @param {string} did
 * @param {string | undefined} shown The version on the page.
 * @param {any} operation
 * @returns {HTMLElement}
 */
function step(did, shown, operation) {
  const { type, anchor, status, versionId, effects, moreEffects, changes } = operation;
  const didApply = status === 'applied' || status === 'superseded';
  const isUnchanged = didApply && effects.length === 0 && type !== 'deactivate';
  const version = versionId && (versionId === shown ? 'the version shown' : link(didPath(did, versionId), 'this version'));
  const place = [timeLink(operation.time), blockLink(operation.height), anchorLink(anchor), version];
  const explanation = why(operation);
  return h('li', { class: tone(status), 'data-key': anchor },
    h('div', { class: 'row' }, h('h3', {}, capital(type)), badge(status)),
    h('p', { class: 'muted' }, ...joined(' · ', place)),
    explanation && h('p', { class: 'text' }, explanation),
    h('ul', { class: 'effects' },
      didApply && type === 'deactivate' && h('li', {}, 'Ended the DID for good'),
      ...(didApply || effects.length > 0 ? effects.map(effect) : changes.map(wish)),
      moreEffects > 0 && h('li', {}, `And ${number(moreEffects)} more`),
      isUnchanged && h('li', {}, type === 'create' ? 'Began with an empty document' : 'Left the document as it was')));
}

/**
 * @param {string} did
 * @param {object} view
 * @param {string} [view.shown] The version on the page.
 * @param {string} [view.from] The anchor to begin at.
 * @param {(from?: string) => string} view.pathFrom The page's address with another beginning.
 * @param {AbortSignal} signal
 * @returns {Promise<HTMLElement>}
 */
export async function timelineCard(did, { shown, from, pathFrom }, signal) {
  /** @type {Set<string>} */
  const statuses = new Set();
  const after = Number(from) > 0 ? Number(from) - 1 : undefined;
  let reached = 0;
  const list = await listing(items(`dids/${escaped(did)}/operations`, { after }, signal), {
    noun: 'operation',
    extent: after ? `from anchor ${from} on` : undefined,
    none: !after && 'No batch that this node has read has an operation on this DID.',
    frame: () => h('ol', { class: 'rows timeline' }),
    row(operation) {
      statuses.add(operation.status);
      reached = operation.anchor;
      return step(did, shown, operation);
    },
  }, signal);
  // The node lists oldest first only, and a history may be thousands long.
  const skip = after
    ? link(pathFrom(), 'Show the earlier operations')
    : reached < Number(shown) && link(pathFrom(shown), 'Skip to the version shown');
  return card('Timeline', muted(...joined(' · ', ['oldest first', skip])), list, terms('operation', ...statuses));
}
