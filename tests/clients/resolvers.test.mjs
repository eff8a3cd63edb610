// Real resolver clients against the running binary.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { mkdirSync, symlinkSync } from 'node:fs';
import { test } from 'node:test';
import { IonDid, IonKey } from '@decentralized-identity/ion-sdk';
import { createJWT, ES256KSigner, verifyJWT } from 'did-jwt';
import { Resolver } from 'did-resolver';
import { getResolver } from '../../clients/js/index.js';
import { demo, didIon, freePort, owner, root, scratch, stranded, until } from './support.mjs';

const node = await demo();
const resolver = new Resolver(getResolver({ url: `${node.url}/` }));
const signingKey = (id) => IonKey.generateEs256kDidDocumentKeyPair({ id, purposes: ['authentication', 'assertionMethod'] });
const [[oldKey, oldSecret], [newKey, newSecret]] = [await signingKey('old'), await signingKey('new')];
const issuer = await owner({ publicKeys: [oldKey] });
await node.post(issuer.create);
await node.indexed(issuer.did);
// The demo's one fork must not take the create to a later time after it has been read.
await until("the demo's fork", async () => (await (await fetch(`${node.url}/events?type=fork`)).text()) !== '');
await node.indexed(issuer.did);
const { created } = (await resolver.resolve(issuer.did)).didDocumentMetadata;
await node.post(await issuer.update({ publicKeysToAdd: [newKey], idsOfPublicKeysToRemove: ['old'] }));
await node.indexed(issuer.did);

test('did-jwt verifies under the current key, and under a rotated-out one through versionTime', async () => {
  const sign = (secret) => createJWT({ claim: 1 }, { issuer: issuer.did, signer: ES256KSigner(Buffer.from(secret.d, 'base64url')) });
  assert.equal((await verifyJWT(await sign(newSecret), { resolver })).signer.id, '#new');
  const old = await sign(oldSecret);
  await assert.rejects(verifyJWT(old, { resolver }), /invalid_signature/);
  const then = { resolve: (did, options) => resolver.resolve(did, { ...options, versionTime: created }) };
  assert.equal((await verifyJWT(old, { resolver: then })).signer.id, '#old');
});

test("the plug-in takes a JWT's iat as a time, and refuses what is no time", async () => {
  const at = (versionTime) => resolver.resolve(issuer.did, { versionTime });
  const iat = Date.parse(created) / 1000;
  for (const time of [iat, iat + 0.5, String(iat)]) assert.deepEqual((await at(time)).didDocument.authentication, ['#old']);
  assert.equal((await at(iat - 1)).didResolutionMetadata.error, 'notFound');
  for (const wrong of [iat * 1000, 1e30, NaN, new Date(NaN)]) assert.equal((await at(wrong)).didResolutionMetadata.error, 'invalidOptions');
});

test('the package works from CommonJS and as a module', () => {
  mkdirSync(`${scratch}/app/node_modules`, { recursive: true });
  symlinkSync(`${root}/clients/js`, `${scratch}/app/node_modules/sidelight-did-resolver`);
  const use = `getResolver({ url: '${node.url}' }).ion('${issuer.did}', {}).then((result) => console.log(result.didDocument.id))`;
  for (const [type, load] of [['commonjs', 'require'], ['module', 'await import']]) {
    const flags = [`--input-type=${type}`, ...(process.features.require_module ? ['--no-experimental-require-module'] : [])];
    const script = `const { getResolver } = ${load}('sidelight-did-resolver'); ${use}`;
    assert.equal(execFileSync(process.execPath, [...flags, '-e', script], { cwd: `${scratch}/app`, encoding: 'utf8' }), `${issuer.did}\n`);
  }
});

test('the plug-in passes parameters on, and names errors as did-resolver does', async () => {
  const past = await resolver.resolve(`${issuer.did}#old`, { versionTime: new Date(created) });
  assert.deepEqual([past.didDocument.id, past.didDocument.authentication], [issuer.did, ['#old']]);
  const error = async (did, by = resolver) => (await by.resolve(did)).didResolutionMetadata.error;
  assert.equal(await error((await owner({})).did), 'notFound');
  assert.equal(await error(`${issuer.did}?versionId=1`), 'notFound');
  assert.equal(await error(`${issuer.did}:e30`), 'invalidDid');
  assert.equal(await error(`${issuer.did}?versionTime=soon`), 'invalidOptions');
  assert.equal(await error(issuer.did, new Resolver(getResolver({ url: `127.0.0.1:${await freePort()}` }))), 'internalError');
  const { did } = (await node.json('/dids?limit=1000')).items.find((item) => item.deactivated);
  const gone = await resolver.resolve(did);
  assert.deepEqual([gone.didResolutionMetadata.error, gone.didDocument, gone.didDocumentMetadata.deactivated], [undefined, null, true]);
});

test('the plug-in passes on that a node is stale, with results and with errors', async () => {
  assert.equal((await resolver.resolve(issuer.did)).didResolutionMetadata.stale, undefined);
  const [lenient, strict] = [await stranded(), await stranded('max_staleness=1h')];
  const ask = async ({ url }, did) => {
    const { error, stale } = (await new Resolver(getResolver({ url })).resolve(did)).didResolutionMetadata;
    return [error, stale.code, stale.lastCurrent];
  };
  const longForm = await IonDid.createLongFormDid({ recoveryKey: oldKey.publicKeyJwk, updateKey: newKey.publicKeyJwk, document: {} });
  assert.deepEqual(await ask(lenient, longForm), [undefined, 'ledger_unreachable', null]);
  assert.deepEqual(await ask(lenient, issuer.did), ['notFound', 'ledger_unreachable', null]);
  assert.deepEqual(await ask(strict, longForm), ['internalError', 'ledger_unreachable', null]);
});

test('the did-ion crate resolves', () => {
  const document = JSON.parse(didIon('resolve', `${node.url}/`, issuer.did));
  assert.equal(document.id, issuer.did);
  assert.deepEqual(document.verificationMethod.map((key) => [key.id, key.publicKeyJwk.x]), [[`${issuer.did}#new`, newKey.publicKeyJwk.x]]);
});
