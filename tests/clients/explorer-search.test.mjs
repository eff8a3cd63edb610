// What people paste into the explorer's search box, and where it must lead.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { inspect } from 'node:util';
import canonicalize from 'canonicalize';
import { all, audit, hashOf, moving, open, search, visit } from './explorer-browser.mjs';
import { following, owner, service } from './support.mjs';

const [node, ledger] = [await following('random'), await following('ledger')];

const { did, didType, versionId, updated } = await (async () => {
  for (const one of await all(node, '/dids')) {
    const { items = [] } = await node.json(`/dids/${one.did}/keys`);
    if (one.updated > one.created && one.didType && items.some((key) => key.thumbprint)) return one;
  }
  assert.fail('the recording has no updated DID with a type and a key');
})();
const suffix = did.split(':').pop();
const create = (await all(node, `/dids/${did}/operations`)).find(({ versionId: version }) => version);
const key = (await node.json(`/dids/${did}/keys`)).items.find(({ thumbprint }) => thumbprint);
const anchor = await node.json(`/anchors/${create.anchor}`);
const block = await node.json(`/blocks/${anchor.height}`);
const here = `#/did/${did}`;

/** Each text must lead to its address, and a page must be there. */
async function expectPastes(t, at, pastes) {
  const page = await open(t, at);
  for (const [text, hash] of pastes) {
    assert.equal(await search(page, text), hash, JSON.stringify(text));
    assert.doesNotMatch(await page.locator('main').innerText(), /Nothing to show|Nothing found|No DID|No anchor/, text);
  }
  t.diagnostic(`${pastes.length} pastes`);
}

test('a DID is found whatever is around it', (t) => expectPastes(t, node, [
  did, `  ${did}\n`, `${did}.`, `${did},`, `"${did}"`, `“${did}”`, `(${did})`, `<${did}>`, `\`${did}\``, `**${did}**`,
  `_${did}_`, `[my DID](${did})`, `{"id": "${did}", "n": 1}`, `Is ${did} yours? Please say.`, `${did}: no luck`,
  `\u200b${did.slice(0, 20)}\u200d${did.slice(20)}\ufeff`, `${did.slice(0, 30)}\n${did.slice(30)}`,
  `DID:ION:${suffix}`, encodeURIComponent(did), encodeURIComponent(encodeURIComponent(did)), `100% ${did}`,
  `https://resolver.example/1.0/identifiers/${did}`, `https://resolver.example/#${did}`,
  `https://explorer.example/?did=${encodeURIComponent(did)}&tab=2`, `${node.url}/dids/${did}/operations`,
  `${node.url}/#/did/${did}.`, `${did}:eyJkZWx0YSI6eyJwYXRja`, suffix, `'${suffix}';`,
  `${suffix.slice(0, 9)}\r\n${suffix.slice(9)}`, `${node.url}/#/did/${did.slice(0, 30)}\n${did.slice(30)}`,
].map((text) => [text, here])));

test('so is all that the explorer shows', async (t) => {
  const cid = anchor.anchor.split('.')[1];
  const chunk = (await node.json(`/anchors/${anchor.number}/files`)).items.at(-1).cid;
  const { updateCommitment } = (await node.json(`/identifiers/${did}`)).didDocumentMetadata.method;
  const [day, nextDay] = [0, 86_400_000].map((later) => new Date(Date.parse(updated) + later).toISOString().slice(0, 10));
  const to = (hash, ...texts) => texts.map((text) => [String(text), hash]);
  await expectPastes(t, node, [
    ...to(`#/anchor/${anchor.number}`, anchor.number, `anchor ${anchor.number}`, `Anchor ${anchor.number} indexed`,
      anchor.number.toLocaleString('en'), anchor.txid, anchor.txid.toUpperCase(), `0x${anchor.txid}`,
      `https://mempool.space/tx/${anchor.txid}#vout=0`, `${anchor.txid.slice(0, 40)}\n${anchor.txid.slice(40)}`,
      anchor.anchor, `ion:${anchor.anchor}`, `${node.url}/#/anchor/${anchor.number}`,
      `${node.url}/anchors/${anchor.number}`),
    ...to(`#/anchor/${versionId}`, `Version ${versionId}`, `"versionId": "${versionId}"`),
    ...to(`#/files/${anchor.number}`, cid, `ipfs://${cid}`, `https://gateway.example/ipfs/${cid}?format=raw`, chunk),
    ...to(`#/block/${block.height}`, block.height, `block ${block.height}`, `← Block ${block.height}`, block.hash,
      `https://mempool.space/block/${block.hash}`, `https://mempool.space/block/${block.height}`),
    ...to(`#/writer/${anchor.writer}`, anchor.writer, anchor.writerAddress, `Writer ${anchor.writerAddress}`,
      `https://mempool.space/address/${anchor.writerAddress}`),
    ...to(`#/dids?type=${didType}`, didType, `type ${didType}`),
    ...to('#/dids?type=0005', 'Software package'),
    ...to('#/dids?untyped=true', 'No type'),
    ...to(`#/dids?thumbprint=${key.thumbprint}`, key.thumbprint,
      `urn:ietf:params:oauth:jwk-thumbprint:sha-256:${key.thumbprint}`),
    ...to(`#/dids?commitment=${updateCommitment}`, updateCommitment),
    ...to(`#/anchors?since=${day}&until=${nextDay}`, `${updated.slice(0, 16).replace('T', ' ')} UTC`),
    ...to('#/anchors?outcome=rejected', 'rejected', `${node.url}/#/anchors?outcome=rejected`),
    ...to('#/anchors?reason=file_invalid', 'File invalid'),
  ]);
  const { writer, locks: [lock] } = (await all(ledger, '/anchors')).find(({ locks }) => locks.length > 0);
  await expectPastes(t, ledger, to(`#/writer/${writer}`, lock.txid));
});

test('a JWK leads to the DIDs that have it, and a near miss leads to no other thing', async (t) => {
  const { verificationMethod } = (await node.json(`/identifiers/${did}`)).didDocument;
  const jwk = verificationMethod.find(({ id }) => id.endsWith(`#${key.id}`)).publicKeyJwk;
  const texts = [JSON.stringify(jwk, null, 2), JSON.stringify({ id: 'k', publicKeyJwk: jwk }), inspect(jwk),
    JSON.stringify(JSON.stringify(jwk))];
  await expectPastes(t, node, texts.map((text) => [text, `#/dids?thumbprint=${key.thumbprint}`]));
  const page = await open(t, node);
  assert.equal(await search(page, '2024-05-10T23:30:00-05:00'), '#/anchors?since=2024-05-11&until=2024-05-12');
  assert.equal(await search(page, `${did}?service=home&relativeRef=/a`), `${here}?at=home`);
  assert.equal(await search(page, 'Recover'), '#/operations?type=recover');
  for (const text of ['2024-02-31', `block ${block.height}.000`]) {
    await search(page, text);
    assert.equal(await page.locator('h1').innerText(), 'Nothing found', text);
  }
});

test('a DID URL shows the version and the key that it names', async (t) => {
  const page = await open(t, node);
  const version = () => page.locator('[data-key=Version] dd').innerText();
  for (const [text, shown] of [
    [`${did}?versionId=${create.versionId}`, create.versionId],
    [`See ${did}?versionId=${create.versionId}.`, create.versionId],
    [`https://resolver.example/1.0/identifiers/${encodeURIComponent(`${did}?versionId=${create.versionId}#a`)}`,
      create.versionId],
    [`${node.url}/#/did/${encodeURIComponent(did)}/${create.versionId}`, create.versionId],
    [`${did}?versionTime=${create.time}`,
      (await node.json(`/identifiers/${did}?versionTime=${create.time}`)).didDocumentMetadata.versionId],
  ]) {
    await search(page, text);
    assert.notEqual(shown, versionId);
    assert.equal(await version(), shown, text);
    assert.equal(await page.getByText('This is an earlier version').count(), 1, text);
  }
  await search(page, `${did}?versionTime=2100-01-01T01:00:00+01:00`);
  assert.equal(await version(), versionId);
  for (const query of ['versionId=7', 'versionId=first', 'versionTime=2001-01-01T00:00:00Z', 'versionTime=yesterday']) {
    await search(page, `${did}?${query}`);
    assert.equal(await page.getByRole('heading', { name: 'Document' }).count(), 0, query);
    assert.match(await page.locator('main .notice').innerText(), /version|not published by/i);
  }
  await search(page, `"kid": "${did}#${key.id}",`);
  assert.ok((await page.locator('.entries [aria-current]').innerText()).includes(key.thumbprint));
  await search(page, `${did}#absent`);
  assert.equal(await page.getByText('This version has no key or service #absent.').count(), 1);
});

test('a long form shows its document, also when a line break or a sentence has cut in', async (t) => {
  const { did: short, create: { suffixData, delta } } = await owner({ services: [service('home')] });
  const long = `${short}:${Buffer.from(canonicalize({ suffixData, delta })).toString('base64url')}`;
  const page = await open(t, node);
  for (const text of [long, `Mine is ${long} and it is new.`, long.replace(/.{72}/g, '$&\n'), `_${long}_`, long.slice(8)]) {
    assert.equal(await search(page, text), `#/did/${long}`, text);
    assert.equal(await page.locator('.title .badge').innerText(), 'unpublished');
    assert.equal(await page.getByRole('link', { name: 'https://home.example.com/' }).count(), 1);
  }
  await audit(page, 'did-long-form');
});

test('what cannot be placed is answered with what was tried', async (t) => {
  const page = await open(t, node);
  for (const [text, said] of [
    ['did:web:example.com', /begin with did:ion:/],
    [`did:ion:test:${suffix}`, /another ION network/],
    [`EiA${'A'.repeat(43)}`, /No DID has this as its current update or recovery commitment. It could also be the suffix/],
    ['A'.repeat(43), /No DID has this key/],
    ['0'.repeat(64), /No scanned block, and no anchor, lock or ignored transaction in one, has the hash 0{64}/],
    ['f'.repeat(40), /No anchor was paid for by the writer f{40}/],
    [`Qm${'a'.repeat(44)}`, /No batch that this node has read names the file Qma/],
    ['block 1,234', /not scanned a block at the height 1234/],
    ['<b>who is this?</b>', /Nothing in <b>who is this\?<\/b> looks like/],
    ['7000001', /anchor with the number 7000001[^]*block at the height 7000001[^]*scanned up to block 131/],
  ]) {
    await search(page, text);
    assert.match(await page.locator('main').innerText(), said);
  }
  await audit(page, 'search');
});

test('Back from what was found leads to where the search began', async (t) => {
  const page = await open(t, node);
  await visit(page, '#/writers');
  await search(page, did);
  await moving(page, () => page.goBack());
  assert.equal(await hashOf(page), '#/writers');
});
