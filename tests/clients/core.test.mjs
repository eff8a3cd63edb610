// What the real regtest node says when something is wrong with it, and what sidelight makes of that.
import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { createHmac } from 'node:crypto';
import { test } from 'node:test';
import { binary, configure, harness, kill, run, stopAtEnd, until } from './support.mjs';

const [{ Scenario }, { relink, startLedger }, { startStandIn }] = await Promise.all(['scenario', 'ledger', 'ipfs'].map(harness));
const scenario = new Scenario();
scenario.start();
const did = scenario.did('any');
await scenario.anchor([did.create()]);
scenario.mine();
scenario.step('anchored');
scenario.mine(5);
const ipfs = await startStandIn(scenario.blocks);
stopAtEnd(ipfs.stop);

async function core(...flags) {
  const ledger = await startLedger({ txindex: !flags.includes('-prune=550'), flags });
  stopAtEnd(ledger.stop);
  await ledger.advance(scenario.chain.blocks, scenario.steps[0]);
  return ledger;
}

async function bothSay(ledger, cause) {
  const config = await configure(scenario.network, ledger, ipfs);
  const doctor = await new Promise((done) => execFile(binary, ['doctor', '--config', config.path], (_, out) => done(out)));
  assert.match(doctor, /FAULT/);
  assert.match(doctor, cause);
  const node = await run(config);
  await until(`the node to say ${cause}`, async () => cause.test((await node.json('/status')).stale.message));
  return node;
}

test('rpcwhitelist bars a method, and the list in the advice is enough', async () => {
  const harnessMay = '-rpcwhitelistdefault=0';
  // The password is `secret`.
  const hash = createHmac('sha256', 'salt').update('secret').digest('hex');
  const allowing = async (methods) =>
    ({ ...(await core(harnessMay, '-rest=0', `-rpcauth=limited:salt$${hash}`, `-rpcwhitelist=limited:${methods}`)), user: 'limited', password: 'secret' });
  const barred = await bothSay(await allowing('getblockchaininfo,getblockhash'), /does not allow getblock [^]*rpcwhitelist/);
  const [, advised] = /list (\S+) there/.exec((await barred.json('/status')).waiting);
  await kill(barred.child);
  const node = await run(await configure(scenario.network, await allowing(advised), ipfs));
  await until('the DID', async () => (await fetch(`${node.url}/identifiers/${did.id}`)).ok);
});

test('its work queue is full', async () => {
  const ledger = await core('-rpcthreads=1', '-rpcworkqueue=1');
  await until('a full queue', () => Promise.race([
    ledger.call('waitfornewblock').then(() => false, () => true),
    new Promise((done) => setTimeout(done, 200, false)),
  ]));
  await bothSay(ledger, /Work queue depth exceeded[^]*rpcworkqueue/);
});

test('its tip is old, and blocks equal headers', async () => {
  const ledger = await core('-maxtipage=86400');
  const node = await bothSay(ledger, /is old, and it knows of no newer/);
  await until('the DID', async () => (await fetch(`${node.url}/identifiers/${did.id}`)).ok);
  assert.equal((await node.json('/status')).current, false);
  await ledger.call('generatetodescriptor', 1, 'raw(51)');
  await until('the node to be current', async () => (await node.json('/status')).current);
});

test('it is syncing with prune set', async () => {
  const ledger = await core('-maxtipage=86400', '-prune=550');
  for (const block of scenario.chain.blocks.slice(scenario.steps[0].blocks)) await ledger.call('submitheader', relink(block).toString('hex', 0, 80));
  await bothSay(ledger, /with prune set, and will delete/);
});
