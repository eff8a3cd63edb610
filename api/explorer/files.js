// The files of a batch: which this node has, and which it lacks.
import { verdict } from './anchor.js';
import { badge, capital, card, count, facts, h, heading, muted, sentence, span, text, time } from './dom.js';
import { anchorLink, blockLink, outcomeLink, timeLink } from './links.js';
import { get, Refusal } from './node.js';
import { escaped } from './routes.js';
import { terms } from './terms.js';

/** @type {Record<string, string>} */
const HOLDS = {
  'core index': 'Lists the creates, recovers and deactivates, and names the next files.',
  'core proof': 'Holds the signatures of the recovers and deactivates.',
  'provisional index': 'Lists the updates, and names the last two files.',
  'provisional proof': 'Holds the signatures of the updates.',
  chunk: 'Holds the deltas: what each operation does to its document.',
};

/**
 * @param {{ file: string, cid: string, status: string, size: number | null, reason: string | null }} file
 * @returns {HTMLElement}
 */
function fileRow({ file, cid, status, size, reason }) {
  const raw = { href: `ipfs/${escaped(cid)}?format=raw`, download: cid, title: 'Download its root block' };
  return h('li', { 'data-key': file },
    h('div', { class: 'row' }, h('h3', {}, capital(file)), badge(status), size !== null && muted(count(size, 'byte'))),
    h('p', {}, status === 'stored' ? h('a', raw, text(cid)) : text(cid)),
    reason && h('p', { class: 'text' }, sentence(reason)),
    h('p', { class: 'muted' }, HOLDS[file]));
}

/** @type {import('./routes.js').Page} */
export async function filesPage({ subject }, signal) {
  const anchor = await get(`anchors/${escaped(subject)}`, signal);
  if (!anchor.counts) throw new Refusal(`transaction ${anchor.number} has no batch: ${anchor.reason}`);
  const files = await get(`anchors/${anchor.number}/files`, signal);
  const { missing } = anchor;
  const list = files.items.length > 0
    ? h('ul', { class: 'lines' }, ...files.items.map(fileRow))
    : muted('Its anchor string names no file.');
  return [
    heading(`Files of anchor ${anchor.number}`, outcomeLink(anchor.outcome)),
    verdict(anchor),
    h('div', { class: 'columns' },
      card('Files', null, list, missing?.file.endsWith('index') && muted('A missing index file may name more.')),
      card('Batch', null, facts([
        ['Anchor', anchorLink(anchor.number, String(anchor.number))],
        ['Anchored', span(timeLink(anchor.time), ' in ', blockLink(anchor.height))],
        ['First missed', files.firstMissed && span(time(files.firstMissed), ' by this node')],
        ['Received', files.received && span(time(files.received), ' by this node')],
        ['Next try', missing && span(time(missing.nextTry), `, after ${count(missing.attempts, 'attempt')}`)],
      ]), terms('batch', 'cid'))),
  ];
}
