// `sidelight did` against the real regtest node and the real IPFS daemon, with ION's own code reading what it wrote.
import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { test } from 'node:test';
import { promisify } from 'node:util';
import { CompactSign, compactVerify, exportJWK, generateKeyPair, importJWK } from 'jose';
import { binary, cli, configure, harness, run, scratch, service, stopAtEnd, until } from './support.mjs';

const [{ Scenario }, { p2pkh }, { startLedger }, { startDaemon }, { parseRequest, syncReference }, { disagreements }] =
  await Promise.all(['scenario', 'chain', 'ledger', 'daemon', 'reference', 'product'].map(harness));
const ledger = await startLedger({ txindex: true });
const ipfs = await startDaemon({ files: new Map(), steps: [] });
stopAtEnd(ledger.stop);
stopAtEnd(ipfs.stop);

const scenario = new Scenario();
const config = await configure(scenario.network, ledger, ipfs, `\n[writer]\nkey_file = "${scratch}/writer.key"\nbatch_timeout = "100ms"\n`);
const { scriptPubKey } = await ledger.call('validateaddress', cli('writer', 'keygen', '--config', config.path).trim());
scenario.chain.pay([[p2pkh(Buffer.from(scriptPubKey.slice(6, 46), 'hex')), 100_000_000]]);
scenario.mine(2);
scenario.step('funded');
await ledger.advance(scenario.chain.blocks, scenario.steps[0]);
const node = await run(config);

const flags = ['--node', node.url, '--keys', `${scratch}/keys`, '--json'];
const did = async (...args) => JSON.parse((await promisify(execFile)(binary, ['did', ...args, ...flags], { timeout: 120_000 })).stdout);

/** Runs a command with --wait, and mines its anchor. */
async function apply(...args) {
  const mine = async () => {
    await until('an anchor', async () => (await ledger.call('getrawmempool')).length > 0);
    await ledger.call('generatetodescriptor', 1, 'raw(51)');
  };
  const [report] = await Promise.all([did(...args, '--wait'), mine()]);
  assert.equal(report.status, 'applied');
  return report;
}

/** What ION says after reading the chain from its start, which must be what we say. */
async function ion(subject) {
  await ledger.call('syncwithvalidationinterfacequeue');
  const reference = await syncReference(scenario.network, ledger, ipfs.url);
  const answer = JSON.parse(JSON.stringify({ did: subject, ...(await reference.resolve(subject)) }));
  assert.deepEqual(await disagreements(config, [answer]), []);
  return { status: answer.status, ...answer.body.didDocument };
}

test('ION resolves what `sidelight did` wrote, through all four operations', async () => {
  const keys = ['--new-key', 'k1', '--new-key', 'ed:authentication=Ed25519', '--new-key', 'p:assertionMethod=P-256'];
  const made = await did('create', '--offline', '--type', '0001', '--service', 'home=https://home.example.com/', ...keys);
  assert.deepEqual((await ion(made.longForm)).service, [service('#home', 'https://home.example.com/')]);
  await parseRequest(JSON.stringify((await did('publish', made.did, '--dry-run')).request));
  await apply('publish', made.did);
  const created = await ion(made.did);
  assert.deepEqual([created.authentication, created.assertionMethod], [['#k1', '#ed'], ['#k1', '#p']]);
  for (const [at, [id, alg]] of Object.entries({ k1: 'ES256K', ed: 'EdDSA', p: 'ES256' }).entries()) {
    const secret = await importJWK(JSON.parse(readFileSync(made.keyFiles[id], 'utf8')), alg);
    const signed = await new CompactSign(Buffer.from('hello')).setProtectedHeader({ alg }).sign(secret);
    await compactVerify(signed, await importJWK(created.verificationMethod[at].publicKeyJwk, alg));
  }

  const rsa = await generateKeyPair('RS256', { extractable: true });
  writeFileSync(`${scratch}/rsa.jwk`, JSON.stringify(await exportJWK(rsa.privateKey)));
  const update = ['update', made.did, '--service', 'shop:Shop={"origins":["https://bücher.example/"]}', '--remove-service', 'home',
    '--remove-key', 'k1', '--remove-key', 'p', '--import-key', `rsa:none=${scratch}/rsa.jwk`];
  await parseRequest(JSON.stringify((await did(...update, '--dry-run')).request));
  await apply(...update);
  const updated = await ion(made.did);
  assert.deepEqual(updated.service, [{ id: '#shop', type: 'Shop', serviceEndpoint: { origins: ['https://bücher.example/'] } }]);
  assert.deepEqual(updated.verificationMethod.map((key) => key.id), ['#ed', '#rsa']);
  assert.deepEqual(updated.verificationMethod[1].publicKeyJwk, await exportJWK(rsa.publicKey));

  await apply('recover', made.did, '--service', 'again=https://example.com/');
  const recovered = await ion(made.did);
  assert.deepEqual([recovered.service, recovered.verificationMethod], [[service('#again', 'https://example.com/')], undefined]);

  await apply('deactivate', made.did);
  assert.equal((await ion(made.did)).status, 410);
});
