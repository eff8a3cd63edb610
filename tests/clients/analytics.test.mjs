// Runs the analytics guide's queries in DuckDB, and holds their results against answers that are known without the tables.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { mkdtempSync, readFileSync } from 'node:fs';
import { test } from 'node:test';
import { IonKey } from '@decentralized-identity/ion-sdk';
import { calculateJwkThumbprint } from 'jose';
import { blocks, cli, demo, following, owner, scratch, service, until } from './support.mjs';

const [growth, writers, failures, hosts, signIn, rotation, late, weekAgo, ...unchecked] = blocks('analytics', 'sql');
assert.deepEqual(unchecked, []);

/** Exports a node's tables, and returns a function that runs SQL on them. */
function exported(where, formats = ['parquet']) {
  const folder = mkdtempSync(`${scratch}/tables-`);
  for (const format of formats) cli('export', '--out', `${folder}/ion`, '--format', format, ...where);
  const program = 'import duckdb, json, sys; print(json.dumps(duckdb.sql(sys.stdin.read()).fetchall(), default=str))';
  const env = { ...process.env, TZ: 'Pacific/Kiritimati' };
  return (sql) => JSON.parse(execFileSync(process.env.PYTHON ?? 'python3', ['-c', program], { input: sql, cwd: folder, env }));
}

/** Each different value with its count, the commonest first. */
const tally = (values) =>
  [...new Set(values)].map((value) => [value, values.filter((one) => one === value).length]).sort(([a, m], [b, n]) => n - m || (a < b ? -1 : 1));

test("the queries give a recount of ION's answers, and every format holds the same tables", async () => {
  const node = await following('random');
  const query = exported(['--config', node.config.path], ['parquet', 'csv', 'jsonl']);
  const found = node.answers.filter(({ did, body }) => body?.didDocumentMetadata?.canonicalId === did);
  const documents = found.map(({ body }) => body.didDocument);

  const created = await Promise.all(found.map(async ({ did }) => (await node.json(`/identifiers/${did}`)).didDocumentMetadata.created));
  assert.deepEqual(query(growth), tally(created.map((time) => time.slice(0, 7))).sort());
  const urls = (document) => (document.service ?? []).map((one) => one.serviceEndpoint).filter((one) => `${one}`.startsWith('http'));
  assert.deepEqual(query(hosts), tally(documents.flatMap((document) => [...new Set(urls(document).map((url) => new URL(url).hostname))])));
  const having = (name) => documents.filter((document) => document[name]?.length).length;
  assert.deepEqual(query(signIn), [['secp256k1', having('verificationMethod'), having('authentication')]]);

  const busiest = query(writers);
  for (const [address, ...figures] of busiest) {
    const { writer } = await node.json(`/writers/${address}`);
    const own = node.anchors.filter((anchor) => anchor.writer === writer);
    const [operations, fees] = ['operations', 'fee'].map((name) => own.reduce((sum, anchor) => sum + anchor[name], 0));
    assert.deepEqual(figures, [own.length, operations, Math.round(fees / operations)]);
  }
  assert.ok(busiest.length === 10 && busiest[0][2] >= Math.max(...node.anchors.map((anchor) => anchor.operations)));

  const columns = query("select name, list(distinct duckdb_type) from parquet_schema('ion/*.parquet') where type is not null group by name");
  assert.deepEqual(columns.filter(([, types]) => types.length > 1).map(([name]) => name), ['anchor']);
  assert.deepEqual(query("select typeof(did), typeof(version_id), typeof(deactivated), typeof(created) from 'ion/dids.parquet' limit 1"),
    [['VARCHAR', 'BIGINT', 'BOOLEAN', 'TIMESTAMP WITH TIME ZONE']]);
  for (const summary of [
    "select count(*), sum(version_id), max(digest), sum(deactivated::int), max(epoch(created)) from 'ion/dids.FORMAT'",
    "select count(*), count(until_version), max(thumbprint), max(epoch(until_time)) from 'ion/key_history.FORMAT'",
    "select count(*), count(old_value), max(new_value), sum(anchor_number) from 'ion/changes.FORMAT'",
  ]) {
    const [parquet, ...others] = ['parquet', 'csv', 'jsonl'].map((format) => query(summary.replace('FORMAT', format)));
    assert.deepEqual(others, [parquet, parquet]);
  }
});

test("the queries tell the demo's story", async () => {
  const node = await demo();
  const log = () => readFileSync(node.child.log, 'utf8');
  const newKey = async (id) => (await IonKey.generateEs256kDidDocumentKeyPair({ id, purposes: ['authentication'] }))[0];
  const [first, second, third] = [await newKey('a'), await newKey('a'), await newKey('b')];
  const origins = Array.from({ length: 2 }, (_, at) => `https://Nested.example/${at}`);
  const own = await owner({ publicKeys: [first], services: [service('site', { origins })] });
  const changes = [{ publicKeysToAdd: [second] }, { publicKeysToAdd: [{ ...second, purposes: [] }, third] }, { idsOfPublicKeysToRemove: ['a'] }];
  const requests = [own.create];
  for (const change of changes) requests.push(await own.update(change));
  for (const request of requests) {
    await node.post(request);
    await node.indexed(own.did);
  }
  await until("the demo's story", () => log().includes('From here on'));
  const [, shop, data] = /explain (\S+) --data-dir (\S+)/.exec(log());
  const query = exported(['--data-dir', data]);

  // The thief's update applied, and so did all that the crowd's recovers and deactivations have replaced.
  assert.deepEqual(query(failures), []);
  assert.ok(query(hosts.replace('limit 10', '')).some(([host, dids]) => host === 'nested.example' && dids === 1));
  const rotations = (of) => query(rotation).filter(([did]) => did === of);
  const [a, b, c] = await Promise.all([first, second, third].map((key) => calculateJwkThumbprint(key.publicKeyJwk)));
  assert.deepEqual(rotations(own.did).map((row) => row.slice(2)), [[a, [b]], [b, [c]]]);
  assert.equal(rotations(shop).length, 1);

  const [, latecomer] = /The late file arrives, and (\S+) resolves/.exec(log());
  const { versionId } = (await node.json(`/identifiers/${latecomer}`)).didDocumentMetadata;
  assert.deepEqual(query(late).map(([anchor, , seconds, dids]) => [anchor, seconds > 0, dids]), [[Number(versionId), true, 1]]);

  const moment = new Date(Date.now() - 7 * 86_400_000).toISOString().replace(/\.\d+/, '');
  const expected = [];
  for (const { did } of (await node.json('/dids?limit=1000')).items) {
    const { didDocument } = await node.json(`/identifiers/${did}?versionTime=${moment}`);
    for (const key of didDocument?.verificationMethod ?? []) expected.push([did, key.id.slice(1), await calculateJwkThumbprint(key.publicKeyJwk)]);
  }
  assert.ok(expected.length > 100);
  assert.deepEqual(query(weekAgo).sort(), expected.sort());
});

test('the failures are those that a recording was written to have', async () => {
  const node = await following('operations');
  const causes = new Set(exported(['--config', node.config.path])(failures).map(([type, cause]) => `${type} ${cause}`));
  for (const cause of ['bad_signature', 'no_such_commitment', 'wrong_delta', 'commitment_used', 'commitment_reused', 'deactivated']) {
    assert.ok(causes.has(`update ${cause}`), cause);
  }
  assert.ok(causes.has('create already_created') && !causes.has('update replaced_by_recovery'));
});
