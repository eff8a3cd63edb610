// A DID's page: its document and keys, what is queued for it, and its timeline.
import { documentCard } from './document.js';
import { badge, card, facts, h, notice, sentence, text, time } from './dom.js';
import { anchorLink, hashLink, link, timeLink } from './links.js';
import { ask, errorOf, get, Refusal } from './node.js';
import { queueCard, readQueue } from './queue.js';
import { didPath, escaped, listPath, withQuery } from './routes.js';
import { terms } from './terms.js';
import { timelineCard } from './timeline.js';

/** @type {(commitment: string | undefined) => import('./dom.js').Child} */
const commitmentLink = (commitment) => commitment && hashLink(listPath('dids', { commitment }), commitment);

/**
 * @param {string} did
 * @param {any} metadata
 * @returns {HTMLElement}
 */
function metadataCard(did, { versionId, created, updated, method }) {
  const proof = versionId && h('a', { href: `dids/${escaped(did)}/proof`, download: 'proof.json' }, 'Download a proof');
  return card('Metadata', proof, facts([
    ['Version', versionId && anchorLink(versionId, versionId)],
    ['Created', created && timeLink(created)],
    ['Updated', updated && timeLink(updated)],
    ['Update commitment', commitmentLink(method.updateCommitment)],
    ['Recovery commitment', commitmentLink(method.recoveryCommitment)],
  ]), terms('version', 'commitment'));
}

/**
 * @param {number} status
 * @param {any} metadata
 * @param {import('./queue.js').Queue} queue
 * @returns {string}
 */
function stateOf(status, metadata, queue) {
  if (status === 410) return 'deactivated';
  if (metadata?.method.published) return metadata.nextVersionId ? 'superseded' : 'active';
  if (queue.operations.some((one) => one.type === 'create' && one.status !== 'dead')) return 'queued';
  return metadata ? 'unpublished' : 'not_found';
}

/** @type {import('./routes.js').Page} */
export async function didPage({ subject: did, version, filters }, signal) {
  const asked = { versionId: version ?? filters.versionId, versionTime: filters.versionTime };
  // The queue is read first: an operation that leaves it meanwhile is then in the answer that follows.
  const queue = await readQueue(did, signal);
  const { status, body } = await ask(withQuery(`identifiers/${escaped(did)}`, asked), signal);
  if (![200, 404, 410].includes(status)) throw errorOf(status, body);
  const metadata = body.didDocumentMetadata;
  const short = metadata?.canonicalId ?? metadata?.equivalentId?.[0] ?? did;
  const state = stateOf(status, metadata, queue);
  const keysPath = withQuery(`dids/${escaped(did)}/keys`, { versionId: metadata?.versionId });
  /** @type {(from?: string) => string} */
  const pathFrom = (from) => didPath(did, version, { ...filters, from });
  const [keys, timeline] = await Promise.all([
    body.didDocument?.verificationMethod?.length > 0 ? get(keysPath, signal) : { items: [] },
    // What is no DID at all has no timeline.
    timelineCard(short, { shown: metadata?.versionId, from: filters.from, pathFrom }, signal).catch((error) => {
      if (status !== 404 || !(error instanceof Refusal)) throw error;
      return undefined;
    }),
  ]);

  const current = link(didPath(did), 'Show the current version.');
  const stale = body.didResolutionMetadata?.stale;
  const top = [
    h('div', { class: 'row title' }, h('h1', { class: 'mono' }, short), badge(state)),
    stale && notice('warn', `This DID may have changed since: the node was not current when it answered (${stale.code}).`),
  ];
  if (!metadata) {
    const isPast = Boolean(asked.versionId || asked.versionTime);
    const missing = (isPast || state !== 'queued') && notice('warn', `${sentence(body.message)} `, isPast && current);
    return [...top, missing, queueCard(queue), timeline];
  }
  return [
    ...top,
    metadata.nextVersionId
      && notice('info', 'This is an earlier version, replaced on ', time(metadata.nextUpdate), '. ', current),
    asked.versionTime && !metadata.nextVersionId
      && notice('info', 'The version in force at ', text(asked.versionTime), ' is the current one.'),
    state === 'unpublished'
      && notice('warn', 'This node has seen no create for this DID. The document comes from its long form alone.'),
    queueCard(queue),
    h('div', { class: 'columns' }, documentCard(body.didDocument, keys.items, filters.at), metadataCard(short, metadata)),
    timeline,
  ];
}
