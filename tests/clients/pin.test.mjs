// Pinning on Kubo, of files that strangers made.
import { test } from 'node:test';
import { configure, harness, root, run, stopAtEnd, until } from './support.mjs';

const [{ load }, { startNetwork }, { findKubo, startDaemon }] = await Promise.all(['recording', 'network', 'daemon'].map(harness));
const skip = !findKubo() && 'needs Kubo: js-ipfs follows the links of a block that is pinned singly';

test('a graph with links that were never read does not hold up the files after it', { skip }, async () => {
  const recording = load(`${root}/tests/crosscheck/recordings/graphs`);
  const [network, daemon] = await Promise.all([startNetwork(recording, { wait: false }), startDaemon({ files: new Map(), steps: [] })]);
  stopAtEnd(network.stop);
  stopAtEnd(daemon.stop);
  await network.advance(recording.steps[0]);
  const node = await run(await configure(recording.network, network.ledger, daemon, `gateways = ["${network.ipfs.gateway}"]\npin = true\n`));
  await until('the node to sync', async () => (await node.json('/status')).synced);
  const cids = (await node.json('/anchors?limit=100')).items.map(({ anchor }) => anchor.split('.')[1]);
  await until("every anchor's pin", async () => {
    const pins = await daemon.pins();
    return cids.length === recording.steps[0].anchors.length && cids.every((cid) => pins.includes(cid));
  });
});
