// A DID's document, with the material of each key.
import { card, endpoint, facts, h, json, muted, text } from './dom.js';
import { thumbprintLink } from './links.js';
import { terms } from './terms.js';

/** @type {(id: string) => string} */
const fragment = (id) => id.slice(id.lastIndexOf('#') + 1);

/** @type {(purposes: string[] | undefined) => string} */
export const purposeList = (purposes) => purposes?.join(', ') || 'no purpose';

/**
 * @param {any} document
 * @param {any[]} keys What the node says of the document's keys.
 * @param {string} [marked] The id that a DID URL's fragment names.
 * @returns {HTMLElement}
 */
export function documentCard(document, keys, marked) {
  /** @type {(kind: string, id: string, ...children: import('./dom.js').Child[]) => HTMLElement} */
  const entry = (kind, id, ...children) =>
    h('li', { class: kind, 'data-key': `${kind} ${id}`, 'aria-current': id === marked && 'true' },
      h('h3', {}, muted(`${kind} `), text(`#${id}`)), ...children);
  const methods = (document.verificationMethod ?? []).map((/** @type {any} */ method) => {
    const key = keys.find(({ id }) => id === fragment(method.id));
    return entry('key', fragment(method.id), facts([
      ['Thumbprint', key?.thumbprint && thumbprintLink(key.thumbprint)],
      ['Curve', key?.curve && text(key.curve)],
      ['Purposes', key && purposeList(key.purposes)],
      ['Type', text(method.type)],
    ]), method.publicKeyJwk && json('Public key as a JWK', method.publicKeyJwk));
  });
  const services = (document.service ?? []).map((/** @type {any} */ service) => entry('service', fragment(service.id),
    facts([['Endpoint', endpoint(service.serviceEndpoint)], ['Type', text(service.type)]])));
  const entries = [...methods, ...services];
  const isLost = marked !== undefined && !entries.some((one) => one.hasAttribute('aria-current'));
  return card('Document', null,
    isLost && h('p', { class: 'notice warn' }, 'This version has no key or service ', text(`#${marked}`), '.'),
    entries.length > 0 ? h('ul', { class: 'lines entries' }, ...entries) : muted('It has no keys and no services.'),
    json('The whole document as JSON', document),
    terms('did', ...(methods.length > 0 ? ['thumbprint'] : [])));
}
