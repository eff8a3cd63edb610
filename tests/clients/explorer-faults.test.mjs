// The explorer when requests fail or hang, and on answers that no recording gives.
/* global document, EventSource, window */
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { all, audit, follow, hashOf, open, search, unroll, visit } from './explorer-browser.mjs';
import { following, owner, until } from './support.mjs';

const node = await following('random');
const anchor = (await all(node, '/anchors')).find(({ operations }) => operations > 0);
const status = await node.json('/status');
const busy = (route) => route.fulfill({ status: 503, json: { code: 'busy', message: 'the node is busy' } });

/** Changes the status that a page sees, by the members of the object that is returned. */
async function mockStatus(page, changes = {}) {
  await page.route('**/status', (route) => route.fulfill({ json: { ...status, ...changes } }));
  return changes;
}

/** Waits until the page has asked for the status so many times more. */
async function polls(page, times) {
  for (let left = times; left > 0; left -= 1) await page.waitForResponse('**/status');
}

function requests(page, pattern) {
  const seen = [];
  page.on('request', (request) => { if (pattern.test(request.url())) seen.push(request.url()); });
  return seen;
}

test('a page that could not be opened comes by itself, with its title', async (t) => {
  const page = await open(t, node, '#/terms');
  for (const [hash, pattern, fail, title] of [
    ['#/anchors', '**/anchors?*', (route) => route.abort(), 'Anchors · sidelight'],
    ['#/', '**/stats', busy, 'sidelight'],
    [`#/block/${anchor.height}`, '**/blocks/*', busy, `Block ${anchor.height} · sidelight`],
  ]) {
    await page.route(pattern, fail);
    await visit(page, hash);
    assert.equal(await page.locator('h1').innerText(), 'Nothing to show');
    await page.unroute(pattern);
    await page.getByText('Nothing to show').waitFor({ state: 'detached', timeout: 10_000 });
    assert.equal(await page.title(), title);
  }
});

test('a page that cannot be renewed stays, and says so until it can', async (t) => {
  const page = await open(t, node, `#/block/${anchor.height}`);
  const changes = await mockStatus(page);
  const said = page.getByText('This page could not be renewed');
  for (const [pattern, fail] of [['**/status', busy], ['**/blocks/*', busy], ['**/blocks/*', (route) => route.abort()]]) {
    await page.route(pattern, fail);
    if (pattern !== '**/status') changes.seq = (changes.seq ?? status.seq) + 1;
    await said.waitFor({ timeout: 10_000 });
    assert.equal(await page.locator('h1').innerText(), `Block ${anchor.height}`);
    await page.unroute(pattern, fail);
    await said.waitFor({ state: 'detached' });
  }
});

test('a node that hangs is not shown as synced', async (t) => {
  const page = await open(t, node, '#/terms');
  await page.getByRole('status').getByText('Synced').waitFor();
  await page.route('**/status', () => {}, { times: 1 });
  await page.getByRole('status').getByText('The node does not answer').waitFor({ timeout: 20_000 });
  await page.getByRole('status').getByText('Synced').waitFor();
});

test('a list says when the index has moved on, and is renewed on request', async (t) => {
  const page = await open(t, node, '#/anchors');
  const before = await page.locator('.rows > *').count();
  await page.route('**/anchors?*', (route) => route.fulfill({ json: { items: [anchor], next: null } }));
  await mockStatus(page, { seq: status.seq + 1 });
  await page.getByText('has changed since this list was opened').waitFor({ timeout: 10_000 });
  assert.equal(await page.locator('.rows > *').count(), before);
  await audit(page, 'anchors-outdated');
  await page.getByRole('button', { name: 'Renew the list' }).press('Enter');
  await page.getByText('1 anchor in all.').waitFor();
  assert.equal(await page.locator('.remark').count(), 0);
});

test('a list that broke off can be completed', async (t) => {
  const page = await open(t, node, '#/terms');
  const first = await node.json('/dids?limit=3');
  await page.route('**/dids?limit=100', (route) => route.fulfill({ json: first }));
  await page.route('**/dids?*after=*', busy, { times: 1 });
  await visit(page, '#/dids');
  await page.getByRole('button', { name: 'Try again' }).click({ timeout: 10_000 });
  await page.getByText('This list is not complete').waitFor({ state: 'detached' });
  assert.equal(await unroll(page), status.dids);
});

test('an open page asks again only for what may have changed', async (t) => {
  const [first, one] = [await open(t, node), await open(t, node, `#/anchor/${anchor.number}`)];
  const asked = [requests(first, /\/stats/), requests(one, /\/dids/)];
  await mockStatus(one, { seq: status.seq + 1 });
  await Promise.all([polls(first, 4), polls(one, 4)]);
  assert.deepEqual(asked, [[], []]);
});

test('live events never replay the start of history, and a tab out of sight holds no stream', async (t) => {
  const page = await open(t, node, '#/terms');
  await page.evaluate(() => {
    window.streams = [];
    window.EventSource = class extends EventSource {
      constructor(url) { super(url); window.streams.push(this); }
    };
  });
  const live = () => page.evaluate(() => window.streams.filter((one) => one.readyState !== 2).map(({ url }) => url));
  const hide = (hidden) => page.evaluate((value) => {
    Object.defineProperty(document, 'hidden', { value, configurable: true });
    document.dispatchEvent(new Event('visibilitychange'));
  }, hidden);
  await page.route('**/events?after=*', (route) => route.abort(), { times: 1 });
  await visit(page, '#/');
  await page.locator('.events li').first().waitFor();
  assert.match((await live()).join(), /cursor=[^,]+$/);
  await hide(true);
  assert.deepEqual(await live(), []);
  await hide(false);
  await until('the stream', async () => (await live()).length === 1);
});

test('a long timeline can be skipped to the version shown', async (t) => {
  const { did, versionId } = (await all(node, '/dids')).find(({ updated, created }) => updated > created);
  const [create] = await all(node, `/dids/${did}/operations`);
  const page = await open(t, node, '#/terms');
  const items = Array.from({ length: 100 }, (_, at) => ({ ...create, anchor: at + 1 }));
  await page.route('**/operations?limit=100', (route) => route.fulfill({ json: { items, next: '100' } }));
  await visit(page, `#/did/${did}`);
  await follow(page, page.getByRole('link', { name: 'Skip to the version shown' }));
  assert.match(await page.locator('.timeline > li').first().innerText(), /the version shown/);
  assert.match(await page.locator('.end p').innerText(), new RegExp(`from anchor ${versionId} on`));
  await follow(page, page.getByRole('link', { name: 'Show the earlier operations' }));
  assert.equal(await hashOf(page), `#/did/${did}`);
});

test('a dead operation is not taken for one that waits', async (t) => {
  const [{ did }, page] = [await owner({}), await open(t, node, '#/terms')];
  const json = {
    did, type: 'create', status: 'dead', accepted: '2024-05-10T17:00:00Z', txid: null, anchor: null, confirmations: 0,
    replaced: null, reason: 'it cannot apply', earlier: [], waiting: 'it has no funds',
  };
  await page.route(`**/operations/${did}`, (route) => route.fulfill({ json }));
  await visit(page, `#/did/${did}`);
  assert.equal(await page.locator('.title .badge').innerText(), 'not found');
  const shown = await page.locator('.card:has(.queue)').innerText();
  assert.match(shown, /Create\s+dead[^]*will not anchor it. It cannot apply.[^]*Dead means/);
  assert.doesNotMatch(shown, /Queued|writer waits/);
  await audit(page, 'did-dead');
});

test('a transaction that waits for a parent is listed, and found by that parent', async (t) => {
  const [parent, number, page] = ['ab'.repeat(32), anchor.number + 999, await open(t, node, '#/terms')];
  const json = {
    number, txid: 'cd'.repeat(32), height: anchor.height, time: anchor.time, anchor: anchor.anchor, outcome: 'pending',
    reason: 'it waits for a parent transaction', reasonCode: 'parent_missing', missingParents: [parent],
  };
  await mockStatus(page, { missingParents: [{ txid: parent, anchor: number }] });
  await page.route(`**/anchors/${number}`, (route) => route.fulfill({ json }));
  await visit(page, '#/pending');
  assert.match(await page.locator('.rows > *').first().innerText(), new RegExp(`${number}[^]*parent transaction ${parent}`));
  await audit(page, 'pending-parent');
  assert.equal(await search(page, parent), `#/anchor/${number}`);
  assert.equal(await page.locator('[data-key="Missing parent"] dd').innerText(), parent);
  await audit(page, 'anchor-parent');
});

test('an address that is cut short or altered shows nothing false', async (t) => {
  const page = await open(t, node, '#/dids?untyped=false');
  assert.equal(await page.locator('h1').innerText(), 'DIDs');
  for (const name of ['did', 'anchor', 'files', 'block', 'writer']) {
    await visit(page, `#/${name}/`);
    assert.equal(await page.locator('main .notice').innerText(), 'The explorer has no such page.');
  }
});

test('an endpoint cannot hide its characters or its host', async (t) => {
  const [{ did }] = await all(node, '/dids');
  const [json, page] = [await node.json(`/identifiers/${did}`), await open(t, node, '#/terms')];
  const shown = new Map([
    ['https://Plain.example:8443/a@b', 'https://Plain.example:8443/a@b'],
    ['https://good.example/\u202egpj.exe', 'https://good.example/\\u202egpj.exe'],
    ['https://bank.example@evil.example/', 'https://bank.example@evil.example/ leads to evil.example'],
    ['https://bank.example:1@evil.example/', 'https://bank.example:1@evil.example/ leads to evil.example'],
    ['https://\u0430pple.example/', 'https://\u0430pple.example/ leads to xn--pple-43d.example'],
  ]);
  json.didDocument.service = [...shown.keys()].map((serviceEndpoint, at) => ({ id: `#s${at}`, type: 'T', serviceEndpoint }));
  await page.route('**/identifiers/*', (route) => route.fulfill({ json }));
  await visit(page, `#/did/${did}`);
  assert.deepEqual(await page.locator('[data-key=Endpoint] dd').allInnerTexts(), [...shown.values()]);
});
