// The explorer in Chromium, on the demo, which keeps changing under it.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { test } from 'node:test';
import { IonKey, IonPublicKeyPurpose } from '@decentralized-identity/ion-sdk';
import { calculateJwkThumbprint } from 'jose';
import { all, audit, follow, hashOf, moving, open, search, visit } from './explorer-browser.mjs';
import { demo, freePort, kill, launch, owner, service, stranded, until } from './support.mjs';

const node = await demo();
const told = () => until("the demo's story", () => readFileSync(node.child.log, 'utf8').includes('From here on'));
const shop = async () => (await all(node, '/dids?type=0004'))[0].did;

test('the first page shows the sync state, charts and live events', async (t) => {
  const page = await open(t, node);
  await page.getByRole('status').getByText('Synced').waitFor();
  for (const name of [/Operations per day/, /Growth per day/, /Fees per day/]) {
    assert.ok((await page.getByRole('group', { name }).getByRole('link').count()) >= 30);
  }
  await page.getByText('1 block unwound').waitFor({ timeout: 90_000 });
  await page.locator('.events').getByText('deactivated').first().waitFor();
  await audit(page, 'overview');
});

test("a chart's columns are reached by the arrow keys, and say what the node counts", async (t) => {
  await told();
  const { date, fees, anchors } = (await node.json('/stats')).daily[2];
  const page = await open(t, node);
  const columns = page.getByRole('group', { name: /Fees per day/ }).getByRole('link');
  await columns.first().focus();
  for (const key of ['ArrowRight', 'ArrowRight', 'ArrowRight', 'ArrowLeft']) await page.keyboard.press(key);
  const label = `${date}: ${anchors} anchors paid ${fees.toLocaleString('en')}\u00a0sat`;
  assert.equal(await page.locator(':focus').getAttribute('aria-label'), label);
  await moving(page, () => page.keyboard.press('Enter'));
  const paid = (await page.locator('.rows td:last-child').allInnerTexts()).map((fee) => Number(fee.replace(/\D/g, '')));
  assert.deepEqual([paid.length, paid.reduce((sum, fee) => sum + fee)], [anchors, fees]);
});

test('a DID is found by keyboard, and its timeline leads to versions and anchors', async (t) => {
  await told();
  const [did, page] = [await shop(), await open(t, node)];
  await page.keyboard.press('/');
  await page.keyboard.type(` "${did}" `);
  await moving(page, () => page.keyboard.press('Enter'));
  assert.deepEqual(await page.locator('main :is(h1, h2)').allInnerTexts(), [did, 'Document', 'Metadata', 'Timeline']);
  assert.deepEqual(await page.locator('.timeline .badge').allTextContents(),
    ['applied', 'superseded', 'superseded', 'applied']);
  assert.match(await page.locator('.timeline > li').nth(2).innerText(),
    /until the DID was recovered[^]*Replaced service #store\s+old\s+https:..shop[^]*new\s+https:..thief\.example\.com/);
  await audit(page, 'did');
  await follow(page, page.getByRole('link', { name: 'this version' }).nth(2));
  await page.getByText('This is an earlier version').waitFor();
  assert.match(await page.locator('.entries').innerText(), /thief\.example\.com/);
  await audit(page, 'did-earlier');
  await follow(page, page.locator('[data-key=Version] a'));
  await page.getByText('Every file is valid').waitFor();
  assert.equal(await page.getByRole('link', { name: did }).count(), 1);
});

test("a DID's page updates itself, leaves focus and details alone, and shows a swapped key's old and new", async (t) => {
  const { Authentication, AssertionMethod } = IonPublicKeyPurpose;
  const [[before], [after]] = await Promise.all([Authentication, AssertionMethod].map((purpose) =>
    IonKey.generateEs256kDidDocumentKeyPair({ id: 'main', purposes: [purpose] })));
  const [old, fresh] = await Promise.all([before, after].map((key) => calculateJwkThumbprint(key.publicKeyJwk)));
  const own = await owner({ publicKeys: [before], services: [service('home')] });
  const page = await open(t, node, `#/did/${own.did}`);
  await node.post(own.create);
  await page.locator('.title .badge', { hasText: 'active' }).waitFor();
  assert.match(await page.locator('.entries .key').innerText(), new RegExp(`${old}[^]*secp256k1[^]*authentication`));

  await page.getByText('Public key as a JWK').click();
  await page.locator('.timeline').getByRole('link', { name: /^block/ }).focus();
  const focused = await page.locator(':focus').elementHandle();
  await node.indexed(own.did);
  await node.post(await own.update({ publicKeysToAdd: [after] }));
  await page.getByText('Replaced key #main').waitFor();
  await page.locator('.entries').getByText(fresh).waitFor();
  assert.ok(await focused.evaluate((element) => element.matches(':focus')));
  assert.deepEqual(JSON.parse(await page.locator('.key details[open] pre').innerText()), after.publicKeyJwk);
  const swap = page.locator('.timeline > li').nth(1);
  assert.match(await swap.locator('.old').innerText(), new RegExp(`${old}[^]*authentication`));
  assert.match(await swap.locator('.new').innerText(), new RegExp(`${fresh}[^]*assertionMethod`));
  await page.locator('.queue').waitFor({ state: 'detached' });
  await audit(page, 'did-swapped');
  await follow(page, swap.getByRole('link', { name: fresh }));
  assert.deepEqual(await page.locator('.rows .clip').allInnerTexts(), [own.did]);
  await audit(page, 'dids-with-key');
});

test('a transaction has its verdict', async (t) => {
  await told();
  const [[underpaid], page] = [await all(node, '/anchors?outcome=rejected'), await open(t, node)];
  await search(page, underpaid.txid);
  assert.equal(await hashOf(page), `#/anchor/${underpaid.number}`);
  assert.match(await page.locator('main .notice').innerText(), /paid 500 sat; this block requires/);
  await audit(page, 'anchor-rejected');
});

test('each kind of page passes axe-core, and fits a phone', async (t) => {
  const anchor = (await all(node, '/anchors')).find(({ counts }) => Object.values(counts).every((total) => total > 0));
  const gone = (await all(node, '/dids')).find(({ deactivated }) => deactivated);
  const page = await open(t, node);
  for (const [name, hash, title] of [
    ['dids', '#/dids?type=0006', 'DIDs: Web app'],
    ['operations', `#/operations?height=${anchor.height}`, 'Operations'],
    ['anchors', '#/anchors', 'Anchors'],
    ['anchor', `#/anchor/${anchor.number}`, `Anchor ${anchor.number}`],
    ['files', `#/files/${anchor.number}`, `Files of anchor ${anchor.number}`],
    ['block', `#/block/${anchor.height}`, `Block ${anchor.height}`],
    ['writers', '#/writers', 'Writers'],
    ['writer', `#/writer/${anchor.writer}`, `Writer ${anchor.writerAddress}`],
    ['did-deactivated', `#/did/${gone.did}`, gone.did],
    ['terms', '#/terms', 'Terms'],
  ]) {
    await visit(page, hash);
    assert.equal(await page.locator('h1').innerText(), title);
    await audit(page, name);
  }
  await page.emulateMedia({ colorScheme: 'dark' });
  const background = (body) => body.ownerDocument.defaultView.getComputedStyle(body).backgroundColor;
  assert.equal(await page.locator('body').evaluate(background), 'rgb(15, 19, 27)');
});

test("a stranger's text stays text, and only http(s) endpoints are links", async (t) => {
  const markup = '<img src=x onerror=alert(1)>';
  const endpoints = ['javascript:alert(1)', 'data:text/html,<script>alert(1)</script>', { markup },
    'https://good.example/"onclick="alert(1)'];
  const services = endpoints.map((endpoint, at) => ({ ...service(`s${at}`, endpoint), type: markup }));
  const hostile = await owner({ services });
  await node.post(hostile.create);
  await node.indexed(hostile.did);
  const page = await open(t, node, `#/did/${hostile.did}`);
  await page.getByText(markup, { exact: true }).first().waitFor();
  assert.equal(await page.locator('main img, main script').count(), 0);
  const links = await page.locator('main a[target]').evaluateAll((all) => all.map((link) => link.href));
  assert.deepEqual([...new Set(links)], ['https://good.example/%22onclick=%22alert(1)']);
});

test('a node that is not current says so on every page, and to scripts of other origins', async (t) => {
  const [stale, { did }] = [await stranded(), await owner({})];
  const page = await open(t, stale);
  for (const hash of ['#/', '#/dids', '#/operations', '#/anchors', '#/pending', '#/writers', '#/block/1', `#/did/${did}`]) {
    await visit(page, hash);
    await page.getByText(/may be out of date: Bitcoin Core .* cannot be reached/).waitFor();
  }
  await page.getByText('not current when it answered (ledger_unreachable)').waitFor();
  await audit(page, 'stale');
  const elsewhere = await page.context().browser().newPage();
  t.after(() => elsewhere.close());
  await elsewhere.goto(`${node.url}/health`);
  const read = async (url) => {
    const { headers } = await fetch(url);
    return ['stale', 'height', 'seq'].map((name) => headers.get(`sidelight-${name}`));
  };
  assert.deepEqual(await elsewhere.evaluate(read, `${stale.url}/identifiers/${did}`), ['ledger_unreachable', '0', '0']);
});

test('the command that the demo prints follows it, and that node says whose word it takes', async (t) => {
  const [, printed] = await until('the command', () => /^ +\S+ (run --from .*)$/m.exec(readFileSync(node.child.log, 'utf8')));
  const listen = `127.0.0.1:${await freePort()}`;
  const follower = await launch(printed.replace('127.0.0.1:0', listen).split(' '), `http://${listen}`);
  await until('the follower', async () => (await follower.json('/status')).current);
  const page = await open(t, follower);
  await page.locator('.card', { hasText: 'Taken on trust' }).getByText(node.url).waitFor();
  await audit(page, 'follower');
  await kill(follower.child);
  await page.getByText('The node does not answer, so what is shown may be out of date.').waitFor();
});
