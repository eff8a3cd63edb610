// Pinning on Kubo, of files that strangers made.
import { createHash } from 'node:crypto';
import { test } from 'node:test';
import { configure, harness, root, run, stopAtEnd, until } from './support.mjs';

const [{ load }, { startNetwork }, { CID, startDaemon }] = await Promise.all(['recording', 'network', 'daemon'].map(harness));

test('a graph with links that were never read does not hold up the files after it', async () => {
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

test('each file is pinned under its own hash function and length', async () => {
  const [{ Scenario }, { startLedger }, { startStandIn }] = await Promise.all(['scenario', 'ledger', 'ipfs'].map(harness));
  const scenario = new Scenario();
  scenario.start();
  const cids = [];
  for (const [algorithm, code, length] of [['sha512', 0x13, 32], ['sha512', 0x13, 48], ['sha256', 0x12, 20], ['sha3-384', 0x15, 48]]) {
    const provisionalIndex = (model) => {
      const file = scenario.gzip(model);
      const digest = createHash(algorithm).update(file).digest().subarray(0, length);
      const cid = CID.decode(Buffer.concat([Buffer.from([1, 0x55, code, length]), digest]));
      scenario.blocks.set(`${cid}`, file);
      cids.push(`${cid}`);
      return cid;
    };
    cids.push((await scenario.anchor([scenario.did(`${algorithm} ${length}`).create()], { edit: { provisionalIndex } })).coreIndex);
    scenario.mine();
  }
  scenario.step('all');
  const [ledger, daemon, gateway] = await Promise.all([startLedger({ txindex: true }), startDaemon({ files: new Map(), steps: [] }), startStandIn(scenario.blocks)]);
  [ledger, daemon, gateway].forEach((one) => stopAtEnd(one.stop));
  await ledger.advance(scenario.chain.blocks, scenario.steps[0]);
  await run(await configure(scenario.network, ledger, daemon, `gateways = ["${gateway.url}"]\npin = true\n`));
  await until('every pin', async () => {
    const pins = await daemon.pins();
    return cids.every((cid) => pins.includes(cid));
  });
});
