// How the node speaks to gateways: TLS, HTTP/2, headers, proxies, redirects and refusals. Every server is on loopback,
// and a name under .example only ever reaches the test's own proxy.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { createSecureServer } from 'node:http2';
import { connect, createServer as createTcpServer } from 'node:net';
import { test } from 'node:test';
import { configure, harness, kill, launch, scratch, stopAtEnd, until } from './support.mjs';

const [{ Scenario }, { startLedger }] = await Promise.all(['scenario', 'ledger'].map(harness));
const scenario = new Scenario();
scenario.start();
const batches = [];
for (const name of ['first', 'second', 'third']) batches.push(await scenario.anchor([scenario.did(name).create()]));
scenario.mine();
scenario.step('all');
const ledger = await startLedger({ txindex: true });
stopAtEnd(ledger.stop);
await ledger.advance(scenario.chain.blocks, scenario.steps[0]);

const [key, certificate] = [`${scratch}/gateway.key`, `${scratch}/gateway.pem`];
execFileSync('openssl', [
  'req', '-x509', '-newkey', 'rsa:2048', '-nodes', '-days', '2', '-subj', '/CN=gateway', '-keyout', key, '-out', certificate,
  '-addext', 'subjectAltName=IP:127.0.0.1,DNS:gateway.example', '-addext', 'basicConstraints=critical,CA:FALSE',
], { stdio: 'pipe' });

async function listen(server) {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  server.unref();
  return server.address().port;
}

/** A gateway that notes its requests. `instead` may return [status, headers] to send in place of the block. */
async function gateway({ tls = false, instead = () => {} } = {}) {
  const requests = [];
  function answer(request, response) {
    const cid = /\/ipfs\/(\w+)/.exec(request.url)[1];
    requests.push({ cid, url: request.url, version: request.httpVersion, headers: request.headers, at: Date.now() });
    const block = cid === 'bafkqaaa' ? '' : scenario.blocks.get(cid);
    const [status, headers] = instead(cid, request) ?? [200, {}];
    response.writeHead(status, headers).end(status === 200 ? block : undefined);
  }
  const port = await listen(tls ? createSecureServer({ key: readFileSync(key), cert: readFileSync(certificate) }, answer) : createServer(answer));
  return { requests, port, url: `${tls ? 'https' : 'http'}://127.0.0.1:${port}` };
}

const redirectTo = (base) => (cid) => [302, { location: `${base}/ipfs/${cid}?format=raw` }];

/** Runs a new node with these settings until its status `holds`. Returns that status, its anchors and its log. */
async function follow(settings, holds = (status) => status.synced) {
  const config = await configure(scenario.network, ledger, { url: '' });
  const all = { 'ipfs.retry_after': '1h', 'ipfs.max_retry_after': '1h', ...settings };
  const flags = Object.entries(all).flatMap((pair) => ['--set', pair.join('=')]);
  const node = await launch(['run', '--config', config.path, ...flags], config.url, { SSL_CERT_FILE: certificate });
  const status = await until('the node', async () => { const now = await node.json('/status'); return holds(now) && now; });
  const anchors = (await node.json('/anchors')).items;
  await kill(node.child);
  return { status, anchors, log: readFileSync(node.child.log, 'utf8') };
}

test('a redirect from http to https leads to HTTP/2, with the token and no Referer', async () => {
  const secure = await gateway({ tls: true });
  const plain = await gateway({ instead: redirectTo(secure.url) });
  const { status, log } = await follow({ 'ipfs.gateways': plain.url, 'ipfs.headers': `${plain.url} Authorization: Bearer secret-token` });
  assert.equal(status.dids, 3);
  for (const { version, headers } of secure.requests) {
    assert.deepEqual([version, headers.authorization, headers.referer], ['2.0', 'Bearer secret-token', undefined]);
  }
  assert.doesNotMatch(log, /secret-token/);
});

test("a source's headers reach neither another source nor a server that it redirects to", async () => {
  const [target, empty] = [await gateway(), await gateway({ instead: () => [404] })];
  const own = await gateway({ instead: redirectTo(target.url) });
  const withPassword = own.url.replace('//', '//user:password@');
  const { status } = await follow({ 'ipfs.gateways': `${empty.url},${withPassword}`, 'ipfs.headers': `${own.url} X-Api-Key: key` });
  assert.equal(status.dids, 3);
  const secrets = ({ requests }) => [...new Set(requests.map(({ headers }) => `${headers['x-api-key']} ${headers.authorization}`))];
  assert.deepEqual([own, empty, target].map(secrets), [[`key Basic ${btoa('user:password')}`], ['undefined undefined'], ['undefined undefined']]);
});

test('a SOCKS5 proxy is given the name, and carries TLS', async () => {
  const secure = await gateway({ tls: true });
  const names = new Set();
  const port = await listen(createTcpServer(async (client) => {
    client.on('error', () => {});
    await once(client, 'data');
    client.write(Buffer.from([5, 0]));
    const [request] = await once(client, 'data');
    names.add(request.subarray(5, -2).toString());
    client.write(Buffer.from([5, 0, 0, 1, 0, 0, 0, 0, 0, 0]));
    client.pipe(connect(secure.port, '127.0.0.1').on('error', () => {})).pipe(client);
  }));
  const { status } = await follow({ 'ipfs.gateways': 'https://gateway.example', proxy: `socks5://127.0.0.1:${port}` });
  assert.deepEqual([status.dids, [...names]], [3, ['gateway.example']]);
});

test("behind an HTTP proxy, a public gateway's redirect is followed to a public host and not to a private one", async () => {
  const inside = await gateway();
  for (const [target, isFollowed] of [['http://mirror.example', true], [inside.url, false], [`http://localhost:${inside.port}`, false]]) {
    const proxy = await gateway({ instead: (cid, request) => (request.url.startsWith('http://gateway.example/') ? redirectTo(target)(cid) : undefined) });
    const { status } = await follow({ 'ipfs.gateways': 'http://gateway.example', proxy: proxy.url }, (now) => now.synced || /private address/.test(now.waiting));
    assert.deepEqual([status.dids, proxy.requests.some(({ url }) => url.startsWith(target)), inside.requests], [isFollowed ? 3 : 0, isFollowed, []]);
  }
});

test('a refusal of one CID counts against that CID alone', async () => {
  for (const refusal of [[403], [524], [503, { 'retry-after': '1' }]]) {
    const source = await gateway({ instead: (cid) => (cid === batches[0].coreIndex ? refusal : undefined) });
    const { status, anchors } = await follow({ 'ipfs.gateways': source.url }, (now) => now.synced && now.current);
    assert.deepEqual([status.dids, anchors[0].missing.attempts], [2, 1], `${refusal[0]}`);
  }
});

test('Retry-After is obeyed on 429 and 503, as seconds or a date', async () => {
  for (const [code, asDate] of [[429, true], [503, false]]) {
    let end;
    const source = await gateway({
      instead: () => {
        end ??= Math.ceil(Date.now() / 1000 + 3) * 1000;
        if (Date.now() < end) return [code, { 'retry-after': asDate ? new Date(end).toUTCString() : `${Math.ceil((end - Date.now()) / 1000)}` }];
      },
    });
    assert.equal((await follow({ 'ipfs.gateways': source.url })).status.dids, 3);
    const refused = source.requests.filter(({ at }) => at < end).map(({ cid }) => cid);
    assert.deepEqual(refused, [...new Set(refused)], 'a block was asked for again during the rest');
  }
});
