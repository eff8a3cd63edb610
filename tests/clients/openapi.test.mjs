// Holds real answers against openapi.json, with every object closed so that an undocumented field fails too.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { test } from 'node:test';
import Ajv from 'ajv/dist/2020.js';
import { demo, owner, root, service, stranded, until } from './support.mjs';

const node = await demo();
const close = (_, part) => (part?.type === 'object' && part.properties ? { ...part, additionalProperties: false } : part);
const spec = JSON.parse(await (await fetch(`${node.url}/openapi.json`)).text(), close);
const ajv = new Ajv({ strict: false, validateFormats: false });

async function check(template, path, { method = 'GET', url = node.url, ...init } = {}) {
  const response = await fetch(url + path, { method, redirect: 'manual', ...init });
  const { responses, parameters = [] } = spec.paths[template][method.toLowerCase()];
  for (const name of new URL(node.url + path).searchParams.keys()) assert.ok(parameters.some((one) => one.name === name), `${template}: ${name}`);
  const listed = responses[response.status] ?? responses.default;
  const { content } = listed.$ref ? spec.components.responses[listed.$ref.split('/').pop()] : listed;
  const [type, text] = [response.headers.get('content-type'), await response.text()];
  if (!content) return response.status;
  const { schema } = content[type] ?? content[type.split(';')[0]] ?? assert.fail(`${path}: ${type} is not documented`);
  const validate = ajv.compile({ ...schema, components: spec.components });
  for (const line of schema.type === 'string' ? [] : type.includes('ndjson') ? text.trim().split('\n') : [text]) {
    assert.ok(validate(JSON.parse(line)), `${path}: ${ajv.errorsText(validate.errors)}\n${line.slice(0, 600)}`);
  }
  return response.status;
}

test('every documented operation answers as documented', async () => {
  const own = await owner({ services: [service('home')] });
  const unchecked = new Set(Object.entries(spec.paths).flatMap(([path, methods]) => Object.keys(methods).map((method) => `${method.toUpperCase()} ${path}`)));
  async function expect(status, template, path = template, init = {}) {
    assert.equal(await check(template, path, init), status, path);
    if (status === 200) unchecked.delete(`${init.method ?? 'GET'} ${template}`);
  }
  const accept = (type) => ({ headers: { accept: type } });
  await until('a missing file', async () => (await node.json('/anchors?outcome=pending')).items[0]?.missing);
  await expect(200, '/anchors', '/anchors?outcome=pending&limit=5');
  await until('a fork', async () => (await (await fetch(`${node.url}/events?type=fork`)).text()) !== '');
  for (const path of ['/operations', '/api/v1.0/operations']) await expect(200, path, path, { method: 'POST', body: JSON.stringify(own.create) });
  await expect(400, '/operations', '/operations', { method: 'POST', body: '{}' });
  await node.indexed(own.did);
  const { did } = own;
  const { items: dids } = await node.json('/dids?limit=1000');
  const gone = dids.find((item) => item.deactivated).did;
  const { items: [anchor] } = await node.json('/anchors');

  for (const path of Object.keys(spec.paths).filter((one) => !one.includes('{') && one !== '/search' && spec.paths[one].get)) await expect(200, path);
  await expect(200, '/events', `/events?after=${(await node.json('/status')).seq - 100}`);
  await expect(200, '/events', '/events?limit=1', accept('text/event-stream'));
  await expect(200, '/events', '/events?documents=true&limit=100');
  await expect(200, '/identifiers', '/identifiers', { method: 'POST', body: JSON.stringify({ dids: [did, gone, 'none'] }) });
  await expect(400, '/dids', '/dids?limit=0');
  await expect(200, '/identifiers/{did}', `/identifiers/${gone}?versionId=${(await node.json(`/dids/${gone}/operations`)).items[0].anchor}`);
  await expect(410, '/identifiers/{did}', `/identifiers/${gone}`);
  await expect(404, '/identifiers/{did}', '/identifiers/did:ion:unknown');
  await expect(200, '/identifiersdid:{did}', `/identifiers${did}`);
  const w3c = '/1.0/identifiers/{did}';
  for (const type of Object.keys(spec.components.responses.Resolved.content)) await expect(200, w3c, `/1.0/identifiers/${did}`, accept(type));
  await expect(200, w3c, `/1.0/identifiers/${did}%23home`, { method: 'POST', body: '{"expandRelativeUrls": true}' });
  await expect(303, w3c, `/1.0/identifiers/${did}?service=home&relativeRef=a`, accept('text/uri-list'));
  await expect(410, w3c, `/1.0/identifiers/${gone}`);
  await expect(501, w3c, '/1.0/identifiers/did:web:example.com');
  for (const item of dids.slice(0, 60)) await expect(200, '/dids/{did}/operations', `/dids/${item.did}/operations`);
  await expect(200, '/dids/{did}/proof', `/dids/${gone}/proof`);
  await expect(200, '/anchors/{id}', `/anchors/${anchor.txid}`);
  await expect(200, '/anchors/{id}/dids', `/anchors/${anchor.number}/dids`);
  await expect(200, '/anchors/{id}/files', `/anchors/${anchor.number}/files`);
  await expect(200, '/anchors', `/anchors?order=desc&height=${anchor.height}&since=2020-01-01&until=2999-01-01&reason=underpaid`);
  await expect(200, '/blocks/{id}', `/blocks/${anchor.height}`);
  await expect(200, '/writers/{id}', `/writers/${anchor.writerAddress}`);
  await expect(200, '/search', `/search?q=${anchor.txid}`);
  await expect(200, '/dids/{did}/keys', `/dids/${dids.find((item) => !item.deactivated && item.did !== did).did}/keys`);
  await expect(200, '/ipfs/{cid}', `/ipfs/${anchor.anchor.split('.')[1]}?format=raw`);
  await expect(200, '/explorer/{file}', '/explorer/main.js');
  await node.post(await own.deactivate());
  await expect(200, '/operations/{did}', `/operations/${(await node.json(`/operations/${did}`)).id}`);
  await expect(200, '/operations/{did}', `/operations/${did}`);
  const stale = { url: (await stranded()).url };
  await expect(200, '/status', '/status', stale);
  await expect(404, '/identifiers/{did}', `/identifiers/${did}`, stale);
  await expect(404, w3c, `/1.0/identifiers/${did}`, stale);
  assert.deepEqual([...unchecked], []);
});

test('every operation has an id of its own, and examples that fit its schemas', () => {
  const operations = Object.values(spec.paths).flatMap(Object.values);
  assert.equal(new Set(operations.map(({ operationId }) => /^[a-z]\w+$/.exec(operationId ?? '')[0])).size, operations.length);
  for (const { operationId, responses, requestBody, parameters = [] } of operations) {
    const success = responses[200].$ref ? spec.components.responses[responses[200].$ref.split('/').pop()] : responses[200];
    const parts = [success, requestBody].filter(Boolean).map(({ content }) => Object.values(content).find((one) => 'example' in one));
    for (const part of [...parts, ...parameters.filter((one) => one.required)]) {
      assert.notEqual(part?.example, undefined, operationId);
      const validate = ajv.compile({ ...part.schema, components: spec.components });
      assert.ok(validate(part.example), `${operationId}: ${ajv.errorsText(validate.errors)}`);
    }
  }
});

test('promtool accepts the metrics, and the alert rules name only metrics that exist', async () => {
  const metrics = await (await fetch(`${node.url}/metrics`)).text();
  execFileSync('promtool', ['check', 'metrics'], { input: metrics });
  execFileSync('promtool', ['check', 'rules', `${root}/contrib/alerts.yml`]);
  const named = readFileSync(`${root}/contrib/alerts.yml`, 'utf8').match(/sidelight_\w+/g);
  assert.deepEqual(named.filter((name) => !metrics.includes(`\n${name}`) && name !== 'sidelight_nats_lag_events'), []);
});
