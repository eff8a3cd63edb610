// Follows the explorer's links, on nodes that stand still at a step of a recording.
/* global document, scrollTo, scrollY */
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { all, audit, follow, hashOf, moving, open, unroll, visit } from './explorer-browser.mjs';
import { cli, configure, following, harness, owner, root, run, scratch, stopAtEnd, until } from './support.mjs';

/** A node at the first step of a recording, where files are withheld. Its writer has no funds, so its queue stays. */
async function lacking() {
  const recording = (await harness('recording')).load(`${root}/tests/crosscheck/recordings/upheaval`);
  const network = await (await harness('network')).startNetwork(recording, { wait: false });
  stopAtEnd(network.stop);
  const [first, second] = recording.steps;
  await network.advance(first);
  const writer = `\n[writer]\nkey_file = "${scratch}/explorer.key"\n`;
  const config = await configure(recording.network, network.ledger, network.ipfs, writer);
  cli('writer', 'keygen', '--config', config.path);
  const node = await run(config);
  await until('every file to be tried', async () => {
    const { synced, tip } = await node.json('/status');
    return synced && tip.height === first.height && (await all(node, '/anchors?reason=unread')).length === 0;
  });
  return { ...node, withheld: [first.withheld, second.withheld], publish: () => network.ipfs.advance(second) };
}

const nodes = { random: await following('random'), ledger: await following('ledger'), upheaval: await lacking() };

/** The page's links into the explorer, each with the number of rows that it promises, if any. */
const linksOf = (page) => page.evaluate(() => [...document.querySelectorAll('a[href^="#"]')]
  // An event tells of the past, which a fork may have undone.
  .filter((link) => !link.closest('.events'))
  .map((link) => {
    const said = link.querySelector('data')?.textContent
      ?? /: ([\d,]+)/.exec(link.querySelector('title')?.textContent)?.[1];
    return [link.getAttribute('href'), said && Number(said.replaceAll(',', ''))];
  }));

/** Addresses that differ only in their hashes and numbers are of one kind. */
const kindOf = (hash) => hash.replace(/did:ion:[\w-]+/, 'DID').replace(/(?<=[/=])(?:[\w-]{26,}|[\d-]+)/g, 'X');
const EACH_KIND = 3;

for (const [name, node] of Object.entries(nodes)) {
  test(`each link leads to a page, and each count to as many rows: ${name}`, async (t) => {
    const page = await open(t, node);
    const [waiting, kinds, rows, promises] = [new Set(['#/']), new Map(), new Map(), []];
    for (const hash of waiting) {
      await visit(page, hash);
      const shown = await page.locator('main').innerText();
      assert.doesNotMatch(shown, /Nothing to show|not complete|\bundefined\b|\bNaN\b|\[object/, hash);
      for (const [href, promised] of await linksOf(page)) {
        const kind = `${kindOf(href)} ${promised === undefined}`;
        const isWanted = hash === '#/' || (kinds.get(kind) ?? 0) < EACH_KIND;
        if (isWanted && !waiting.has(href)) kinds.set(kind, (kinds.get(kind) ?? 0) + 1);
        if (isWanted) waiting.add(href);
        if (promised !== undefined && waiting.has(href)) promises.push([href, promised, hash]);
      }
      if (promises.some(([href]) => href === hash)) rows.set(hash, await unroll(page));
    }
    for (const [href, promised, from] of promises) {
      if (!rows.has(href)) rows.set(href, await visit(page, href).then(() => unroll(page)));
      assert.equal(rows.get(href), promised, `${href}, from ${from}`);
    }
    assert.ok(promises.length > 40, `only ${promises.length} counts were checked`);
    const pages = new Set([...waiting].map((hash) => /^#\/(\w*)/.exec(hash)[1]));
    assert.deepEqual([...pages].sort(),
      ['', 'anchor', 'anchors', 'block', 'did', 'dids', 'files', 'operations', 'pending', 'terms', 'writer', 'writers']);
    t.diagnostic(`${waiting.size} pages, ${promises.length} counts`);
  });
}

const firstColumn = async (page) => (await page.locator('.rows td:first-child').allInnerTexts()).map(Number);

test('anchors are newest first, filters live in the address, and Back returns to the same place', async (t) => {
  const node = nodes.ledger;
  const anchors = (await all(node, '/anchors')).reverse();
  const numbers = (keep) => anchors.filter(keep).map(({ number }) => number);
  const page = await open(t, node);
  await follow(page, page.getByRole('navigation').getByRole('link', { name: 'Anchors' }));
  assert.equal(await page.locator('.end p').innerText(), 'The first 50 anchors.');
  await unroll(page);
  assert.deepEqual(await firstColumn(page), numbers(() => true));

  await follow(page, page.getByRole('link', { name: 'Rejected', exact: true }));
  const rejected = numbers(({ outcome }) => outcome === 'rejected');
  assert.deepEqual(await firstColumn(page), rejected);
  const { writer, writerAddress, height } = anchors.find(({ number }) => number === rejected[0]);
  await page.getByText('Filter by').click();
  await page.getByLabel('Writer', { exact: true }).fill(writerAddress);
  await page.getByLabel('Block', { exact: true }).fill(String(height));
  await follow(page, page.getByRole('button', { name: 'Apply' }));
  const narrowed = numbers((one) => one.outcome === 'rejected' && one.writer === writer && one.height === height);
  assert.deepEqual(await firstColumn(page), narrowed);
  assert.deepEqual(await firstColumn(await open(t, node, await hashOf(page))), narrowed);
  await moving(page, () => page.goBack());
  assert.deepEqual(await firstColumn(page), rejected);

  await visit(page, '#/anchors');
  await page.evaluate(() => scrollTo(0, 600));
  await follow(page, page.locator('.rows td:first-child a').nth(20));
  assert.equal(await page.evaluate(() => scrollY), 0);
  await moving(page, () => page.goBack());
  assert.equal(await page.evaluate(() => scrollY), 600);
});

test('a list does not say "none" while the node scans, nor "all" after a failure', async (t) => {
  const page = await open(t, nodes.ledger);
  let hold;
  const held = new Promise((resolve) => { hold = resolve; });
  await page.route('**/anchors?*', (route) => (route.request().url().includes('after=')
    ? hold(route)
    : route.fulfill({ json: { items: [], next: '999000000' } })));
  await page.goto(`${nodes.ledger.url}/#/anchors?reason=lock`);
  await page.getByText('Still looking: 0 so far').waitFor();
  await (await held).fulfill({ status: 503, json: { message: 'the node is busy' } });
  await page.getByText('This list is not complete: the node is busy.').waitFor();
  assert.equal(await page.getByText(/No anchor matches|in all/).count(), 0);
});

test('the pages of locks, ignored transactions and failures pass axe-core, and fit a phone', async (t) => {
  const anchors = await all(nodes.ledger, '/anchors');
  const locked = anchors.find(({ locks, outcome }) => locks.length > 0 && outcome === 'indexed');
  const heights = new Set(anchors.map(({ height }) => height));
  const blocks = await Promise.all([...heights].map((at) => nodes.ledger.json(`/blocks/${at}`)));
  const { height, others: [ignored] } = blocks.find(({ others }) => others.length > 0);
  const page = await open(t, nodes.ledger);
  for (const [name, hash, said] of [
    ['anchor-locked', `#/anchor/${locked.number}`, locked.locks[0].txid],
    ['writer-locked', `#/writer/${locked.writer}`, locked.locks[0].txid],
    ['block-ignored', `#/block/${height}`, 'Other transactions with the prefix'],
    ['ignored', `#/anchor/${ignored.number}`, ignored.reason],
    ['anchors-rejected', '#/anchors?outcome=rejected&since=2009-01-03', 'underpaid'],
    ['unknown', '#/block/99999', 'none of the scanned blocks'],
  ]) {
    await visit(page, hash);
    assert.ok((await page.locator('main').innerText()).includes(said), `${hash} lacks ${said}`);
    await audit(page, name);
  }

  const [partial] = await all(nodes.random, '/anchors?outcome=partial');
  const other = await open(t, nodes.random, `#/files/${partial.number}`);
  assert.equal(await other.locator('.lines .badge', { hasText: 'invalid' }).count(), 1);
  await audit(other, 'files-partial');
  await visit(other, `#/anchor/${partial.number}`);
  await follow(other, other.getByRole('link', { name: 'Those that do not count' }));
  assert.equal(await unroll(other), (await all(nodes.random, `/anchors/${partial.number}/dids?type=update`)).length);
  await audit(other, 'anchor-partial');
  const histories = await Promise.all((await all(nodes.random, '/dids'))
    .map(async ({ did }) => ({ did, steps: await all(nodes.random, `/dids/${did}/operations`) })));
  const { did, steps } = histories.find((one) => new Set(one.steps.map(({ status }) => status)).size === 3);
  await visit(other, `#/did/${did}`);
  assert.deepEqual(await other.locator('.timeline .badge').allInnerTexts(), steps.map(({ status }) => status));
  await audit(other, 'did-failures');
});

test("a DID in this node's queue comes to show as queued, without a reload", async (t) => {
  const { did, create } = await owner({});
  const page = await open(t, nodes.upheaval, `#/did/${did}`);
  assert.equal(await page.locator('.title .badge').innerText(), 'not found');
  await nodes.upheaval.post(create);
  await page.locator('.title .badge', { hasText: 'queued' }).waitFor();
  assert.match(await page.locator('.queue').innerText(), /Create\s+queued/);
  assert.equal(await page.getByText('Not Found').count(), 0);
  await audit(page, 'did-queued');
});

test('pending batches name the files that they lack, until those arrive', async (t) => {
  const node = nodes.upheaval;
  const [before, after] = node.withheld;
  const page = await open(t, node);
  await follow(page, page.getByRole('link', { name: /Pending batches/ }));
  const lacked = page.locator('.rows .clip a');
  assert.deepEqual((await lacked.allInnerTexts()).sort(), before.toSorted());
  await audit(page, 'pending');
  const late = before.find((cid) => !after.includes(cid));
  const files = await open(t, node, await page.getByRole('link', { name: late }).getAttribute('href'));
  const file = files.locator('.lines li', { hasText: late });
  assert.equal(await file.locator('.badge').innerText(), 'missing');
  await audit(files, 'files-pending');

  await node.publish();
  await until('the list to shrink', async () => (await lacked.count()) === after.length);
  assert.deepEqual(await lacked.allInnerTexts(), after);
  await file.getByText('stored').waitFor();
  await files.getByText('Received').waitFor();
});
