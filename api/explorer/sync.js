// The node's state in the header, and the notices that every page has while the node is not current.
import { notice, number, part } from './dom.js';
import { blockLink } from './links.js';
import { get } from './node.js';
import { patch } from './patch.js';

/** `/status` never waits its turn, so a node that takes this long is as good as gone. */
const PATIENCE = 8000;

export async function showSync() {
  const status = await get('status', AbortSignal.timeout(PATIENCE)).catch(() => undefined);
  const block = status?.tip ? blockLink(status.tip.height) : 'block 0';
  /** @type {[string, ...import('./dom.js').Child[]]} */
  let state = ['bad', 'The node does not answer'];
  if (status?.synced && status.current) state = ['good', `Synced · ${status.network} `, block];
  else if (status?.waiting) state = ['warn', 'Waiting at ', block];
  else if (status?.synced) state = ['warn', 'Not current at ', block];
  else if (status) state = ['warn', 'Syncing · ', block, ` of ${number(status.nodeHeight ?? 0)}`];
  const [tone, ...said] = state;
  part('sync').className = `sync ${tone}`;
  patch(part('sync'), said);
  patch(part('notices'), [
    !status && notice('bad', 'The node does not answer, so what is shown may be out of date.'),
    status?.stale && notice('warn', `What this node shows may be out of date: ${status.stale.message}.`),
    ...(status?.warnings ?? []).map((/** @type {string} */ warning) => notice('warn', `Warning: ${warning}.`)),
  ]);
}
