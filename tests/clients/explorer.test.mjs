// The explorer in Chromium. With SCREENSHOTS set to a folder, it leaves pictures there.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { test } from 'node:test';
import { chromium } from 'playwright-core';
import { demo, freePort, launch, owner, service, stopAtEnd, stranded, until } from './support.mjs';

const node = await demo();
const executablePath = process.env.CHROMIUM ?? execFileSync('sh', ['-c', 'command -v chromium'], { encoding: 'utf8' }).trim();
const browser = await chromium.launch({ executablePath, args: ['--disable-quic'] });
stopAtEnd(() => browser.close());

/** A page that fails its test on any script error, policy violation, dialog, or request to another origin. */
async function open(t, path, options = {}) {
  const page = await browser.newPage({ viewport: { width: 1280, height: 900 }, ...options });
  const faults = [];
  page.on('pageerror', (error) => faults.push(error.message));
  page.on('dialog', (dialog) => faults.push(dialog.message()));
  page.on('console', (message) => { if (/Policy|Trusted/.test(message.text())) faults.push(message.text()); });
  page.on('request', (request) => { if (!request.url().startsWith(node.url)) faults.push(request.url()); });
  t.after(async () => { await page.close(); assert.deepEqual(faults, []); });
  const response = await page.goto(node.url + path);
  assert.match(response.headers()['content-security-policy'], /default-src 'none'/);
  return page;
}

const shoot = (page, name) => process.env.SCREENSHOTS && page.screenshot({ path: `${process.env.SCREENSHOTS}/${name}.png`, fullPage: true });
const events = async (query) => (await (await fetch(`${node.url}/events?${query}`)).text()).trim().split('\n').filter(Boolean).map((line) => JSON.parse(line));
const start = (await node.json('/status')).seq;

test('the first page shows the sync state, charts and live events', async (t) => {
  const page = await open(t, '/');
  await page.getByRole('status').getByText('Synced').waitFor();
  assert.ok((await page.getByRole('img', { name: /Operations per day/ }).locator('rect').count()) > 30);
  await page.getByText('1 block unwound').waitFor({ timeout: 90_000 });
  await page.locator('.events').getByText('deactivated').first().waitFor();
  await shoot(page, 'overview');
});

test('a DID is found by keyboard, and its timeline leads to versions and anchors', async (t) => {
  const [{ did }] = await until('the recovery', async () => { const found = (await events(`after=${start}&didType=0004`)); return found.length > 2 && found; });
  const page = await open(t, '/');
  await page.getByText('Live events').waitFor();
  await page.keyboard.press('/');
  await page.keyboard.type(` "${did}" `);
  await page.keyboard.press('Enter');
  await page.getByRole('heading', { name: did }).waitFor();
  assert.deepEqual(await page.locator('.timeline .badge').allTextContents(), ['applied', 'replaced by recovery', 'replaced by recovery', 'applied']);
  assert.match(await page.locator('.timeline').innerText(), /Sets service #store to https:\/\/thief\.example\.com/);
  await shoot(page, 'did');
  await page.keyboard.press('Tab');
  await page.keyboard.press('Tab');
  await page.keyboard.press('Enter');
  await page.getByText('This is an earlier version').waitFor();
  await page.keyboard.press('Tab');
  await page.keyboard.press('Tab');
  await page.keyboard.press('Enter');
  await page.getByText('Every file is valid').waitFor();
  assert.equal(await page.getByRole('link', { name: did }).count(), 1);
});

test('a transaction has its verdict, and a bad search says why', async (t) => {
  const { items: [underpaid] } = await node.json('/anchors?outcome=rejected');
  const page = await open(t, '/');
  for (const [asked, said] of [[underpaid.txid, /paid 500 sat; this block requires/], ['did:web:example.com', /begin with did:ion:/], ['0'.repeat(64), /no scanned block/]]) {
    await page.getByRole('searchbox').fill(asked);
    await page.getByRole('button', { name: 'Search', exact: true }).click();
    await page.locator('.notice').getByText(said).waitFor();
    if (asked === underpaid.txid) await shoot(page, 'anchor');
  }
});

test("a stranger's text stays text, and only http(s) endpoints are links", async (t) => {
  const markup = '<img src=x onerror=alert(1)>';
  const endpoints = ['javascript:alert(1)', 'data:text/html,<script>alert(1)</script>', { markup }, 'https://good.example/"onclick="alert(1)'];
  const hostile = await owner({ services: endpoints.map((endpoint, at) => ({ ...service(`s${at}`, endpoint), type: markup })) });
  await node.post(hostile.create);
  await node.indexed(hostile.did);
  const page = await open(t, `/#/did/${hostile.did}`);
  await page.getByText(markup, { exact: true }).first().waitFor();
  assert.equal(await page.locator('main img, main script').count(), 0);
  const links = await page.locator('main a[target]').evaluateAll((all) => all.map((link) => link.href));
  assert.deepEqual([...new Set(links)], ['https://good.example/%22onclick=%22alert(1)']);
});

test('a node that is not current says so on every page, and to scripts of other origins', async (t) => {
  const [stale, { did }, page] = [await stranded(), await owner({}), await browser.newPage()];
  t.after(() => page.close());
  await page.goto(`${stale.url}/#/did/${did}`);
  await page.getByText(/may be out of date: the Bitcoin node .* cannot be reached/).waitFor();
  await page.getByText('not current when it answered (ledger_unreachable)').waitFor();
  await shoot(page, 'stale');
  await page.goto(`${node.url}/health`);
  const read = async (url) => {
    const { headers } = await fetch(url);
    return ['stale', 'height', 'seq'].map((name) => headers.get(`sidelight-${name}`));
  };
  assert.deepEqual(await page.evaluate(read, `${stale.url}/identifiers/${did}`), ['ledger_unreachable', '0', '0']);
});

test('it fits a phone, in dark mode', async (t) => {
  const [{ did }] = await events(`after=${start}&didType=0004`);
  const { items: [anchor] } = await node.json('/anchors');
  for (const [name, path] of [['phone', '/'], ['phone-did', `/#/did/${did}`], ['phone-anchor', `/#/anchor/${anchor.number}`]]) {
    const page = await open(t, path, { viewport: { width: 360, height: 740 }, colorScheme: 'dark', isMobile: true });
    await page.locator('.lines li').first().waitFor();
    assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360);
    assert.equal(await page.evaluate(() => getComputedStyle(document.body).backgroundColor), 'rgb(15, 19, 27)');
    await shoot(page, name);
  }
});

test('the command that the demo prints follows it, and that node says whose word it takes', async (t) => {
  const [, printed] = await until('the command', () => /^ +\S+ (run --from .*)$/m.exec(readFileSync(node.child.log, 'utf8')));
  const listen = `127.0.0.1:${await freePort()}`;
  const follower = await launch(printed.replace('127.0.0.1:0', listen).split(' '), `http://${listen}`);
  await until('the follower', async () => (await follower.json('/status')).current);
  const page = await browser.newPage({ viewport: { width: 1280, height: 900 } });
  t.after(() => page.close());
  await page.goto(follower.url);
  await page.locator('.card', { hasText: 'Taken on trust' }).getByText(node.url).waitFor();
  await shoot(page, 'follower');
});
