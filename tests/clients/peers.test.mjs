// Following the real regtest node's peer-to-peer port, with parents from a real ElectrumX or from a file.
import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { test } from 'node:test';
import { promisify } from 'node:util';
import { binary, harness, run, stopAtEnd, until } from './support.mjs';

const [{ Scenario }, { startLedger }, { startElectrum }, { startStandIn }, product] =
  await Promise.all(['scenario', 'ledger', 'electrum', 'ipfs', 'product'].map(harness));

// Each anchor spends a transaction of an earlier block, which is no anchor. One of those has a witness.
const scenario = new Scenario();
scenario.start();
/** @type {{ parent: string, did: string, hasWitness: boolean }[]} */
const anchors = [];
for (const from of ['p2pkh', 'p2wpkh']) {
  const [writer, did] = [scenario.wallet(from), scenario.did(from)];
  const parent = scenario.chain.write(writer, [], 1000, { from }).getId();
  scenario.mine();
  await scenario.anchor([did.create()], { writer });
  scenario.mine();
  anchors.push({ parent, did: did.id, hasWitness: from === 'p2wpkh' });
}
scenario.step('all');

const [ledger, ipfs] = await Promise.all([startLedger({ txindex: true, peers: true }), startStandIn(scenario.blocks)]);
[ledger, ipfs].forEach((one) => stopAtEnd(one.stop));
await ledger.advance(scenario.chain.blocks, scenario.steps[0]);
const electrum = await startElectrum(ledger, { tls: true });
stopAtEnd(electrum.stop);
await electrum.catchUp();

/**
 * @param {string[]} servers
 * @returns {Promise<{ path: string, folder: string, url: string }>}
 */
const configure = (servers) => product.configure(scenario.network, ledger, { api: [ipfs.url], gateways: [] }, { electrum: servers });

/**
 * Runs a command without blocking the stand-in for IPFS, which lives in this process.
 * @param {{ path: string }} config
 * @param {...string} args
 * @returns {Promise<string>}
 */
const command = async (config, ...args) => (await promisify(execFile)(binary, [...args, '--config', config.path])).stdout;

/** @type {(config: { url: string }, did: string) => Promise<boolean>} */
const resolves = async (config, did) => (await fetch(`${config.url}/identifiers/${did}`)).ok;

test('an ElectrumX with a self-signed certificate gives the parents', async () => {
  assert.match(electrum.url, /^ssl:/);
  const config = await configure([electrum.url]);
  const node = await run(config);
  for (const { did } of anchors) await until(did, () => resolves(config, did));
  assert.deepEqual((await node.json('/status')).missingParents, []);
});

test('doctor names the peer and the server, each with its software', async () => {
  const report = await command(await configure([electrum.url]), 'doctor');
  const { subversion } = await ledger.call('getnetworkinfo');
  assert.ok(report.includes(`${ledger.peer} is ${subversion}, at block ${scenario.chain.height}`), report);
  assert.ok(report.includes(`${electrum.url} is ElectrumX `), report);
});

test('`files import` takes what getrawtransaction prints, with or without a witness, and ends the wait', async () => {
  const config = await configure([]);
  const node = await run(config);
  await product.synced(node.child, config, scenario.steps[0], 90);
  for (const [done, { parent, did, hasWitness }] of anchors.entries()) {
    const missing = (await node.json('/status')).missingParents.map(({ txid }) => txid);
    assert.deepEqual(missing.sort(), anchors.slice(done).map((anchor) => anchor.parent).sort());
    assert.equal(await resolves(config, did), false);

    const hex = await ledger.call('getrawtransaction', parent);
    assert.equal(hex.slice(8, 12) === '0001', hasWitness);
    const file = `${config.folder}/${parent}.txt`;
    writeFileSync(file, `${hex}\n`);
    await command(config, 'files', 'import', file);
    await until(did, () => resolves(config, did));
  }
  assert.deepEqual((await node.json('/status')).missingParents, []);
});
