// A DID's page: its document, and its timeline with what each operation changed.
import { anchorLink, badge, card, didPath, endpoint, facts, h, muted, notice, number, text, time, tone } from './dom.js';
import { ask, paged } from './node.js';

const RELATIONSHIPS = ['authentication', 'assertionMethod', 'keyAgreement', 'capabilityInvocation', 'capabilityDelegation'];

/**
 * @param {{ action: string, target: string, id?: string, value?: unknown }} change
 * @returns {HTMLElement}
 */
function describe({ action, target, id, value }) {
  if (action === 'clear') return h('li', {}, 'Starts from an empty document');
  const shown = target === 'service' ? endpoint(value) : text(value);
  return h('li', {}, `${action === 'add' ? 'Sets' : 'Removes'} ${target} `, text(`#${id}`), ...(action === 'add' ? [' to ', shown] : []));
}

/**
 * @param {string} did
 * @param {any} operation
 * @returns {HTMLElement}
 */
function step(did, { type, anchor, height, outcome, reason, changes, ...operation }) {
  const applied = outcome === 'applied';
  const cleared = type === 'recover' && changes[0]?.action !== 'clear' ? [{ action: 'clear', target: 'document' }] : [];
  const listed = [...cleared, ...changes].slice(type === 'create' && changes[0]?.action === 'clear' ? 1 : 0);
  const wasVersion = applied || outcome === 'replaced_by_recovery';
  return h('li', { class: `${tone(outcome)}${applied ? '' : ' unapplied'}` },
    h('div', { class: 'row' }, h('h3', {}, type), badge(outcome)),
    h('p', { class: 'muted' }, time(operation.time), ` · block ${number(height)} · `, anchorLink(anchor),
      ...(wasVersion ? [' · ', h('a', { href: didPath(did, anchor) }, 'this version')] : [])),
    reason && h('p', { class: 'text' }, `${reason[0].toUpperCase()}${reason.slice(1)}.`),
    h('ul', {}, ...listed.map(describe), type === 'deactivate' && h('li', {}, 'Ends the DID for good')));
}

/**
 * @param {any} result
 * @returns {HTMLElement}
 */
function documentCard({ didDocument: document }) {
  const keys = (document.verificationMethod ?? []).map((/** @type {any} */ key) => h('li', {},
    h('div', { class: 'row' }, muted('key'), text(key.id), text(key.type)),
    muted(RELATIONSHIPS.filter((name) => document[name]?.includes(key.id)).join(', ') || 'no purpose')));
  const services = (document.service ?? []).map((/** @type {any} */ service) => h('li', {},
    h('div', { class: 'row' }, muted('service'), text(service.id), text(service.type)), endpoint(service.serviceEndpoint)));
  return card('Document', null,
    keys.length + services.length > 0 ? h('ul', { class: 'lines' }, ...keys, ...services) : muted('It has no keys and no services.'),
    h('details', {}, h('summary', {}, 'As JSON'), h('pre', {}, JSON.stringify(document, null, 2))));
}

/**
 * @param {AbortSignal} signal
 * @param {string} did
 * @param {string} [version]
 * @returns {Promise<HTMLElement[]>}
 */
export async function didPage(signal, did, version) {
  const query = version ? `?versionId=${encodeURIComponent(version)}` : '';
  const { status, body } = await ask(`identifiers/${encodeURIComponent(did)}${query}`, signal);
  if (![200, 404, 410].includes(status)) throw new Error(body.message);
  const metadata = body.didDocumentMetadata;
  const short = metadata?.canonicalId ?? metadata?.equivalentId?.[0] ?? did;
  const list = h('ol', { class: 'timeline' });
  const steps = await paged(`dids/${encodeURIComponent(did)}/operations`, list, (operation) => step(short, operation), signal).catch((error) => {
    if (status !== 404) throw error;
    return [];
  });
  const timeline = card('Timeline', null, ...(list.children.length > 0 ? steps : [muted('No batch that counts has an operation on this DID.')]));
  const state = { 404: 'not_found', 410: 'deactivated' }[status] ?? (metadata.method.published ? 'active' : 'unpublished');
  const title = h('div', { class: 'row' }, h('h1', { class: 'mono' }, short), badge(state));
  const current = h('a', { href: didPath(did) }, 'Show the current version.');
  const stale = body.didResolutionMetadata?.stale;
  const caution = stale ? [notice('warn', `This DID may have changed since: the node was not current when it answered (${stale.code}).`)] : [];
  if (!metadata) return [title, ...caution, notice('warn', `${body.message}. `, version && current), timeline];

  const about = card('Metadata', metadata.versionId && h('a', { href: `dids/${short}/proof`, download: 'proof.json' }, 'Download a proof'), facts([
    ['Version', metadata.versionId && anchorLink(metadata.versionId, metadata.versionId)],
    ['Created', metadata.created && time(metadata.created)],
    ['Updated', metadata.updated && time(metadata.updated)],
    ['Update commitment', metadata.method.updateCommitment && text(metadata.method.updateCommitment)],
    ['Recovery commitment', metadata.method.recoveryCommitment && text(metadata.method.recoveryCommitment)],
  ]));
  const past = metadata.nextVersionId ? [notice('info', 'This is an earlier version, replaced on ', time(metadata.nextUpdate), '. ', current)] : [];
  return [title, ...caution, ...past, h('div', { class: 'columns' }, timeline, h('div', { class: 'stack' }, documentCard(body), about))];
}
