// Corners where the answer comes from JavaScript, or from a library of ION's, rather than from the protocol.
import { batchCases } from './batches.mjs';

const bytes = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));
/** The same bytes in other base64url text, by setting a spare bit of the last character. */
const respell = (text) => text.slice(0, -1) + String.fromCharCode(text.charCodeAt(text.length - 1) + 1);

const ENDPOINTS = [
  '', 'http:', 'HTTP://', 'https://@', 'https://:443', 'https://user@host', 'https://[::1]', 'https:example.com',
  'https://?query', 'https://%zz', 'ws://', 'urn:', 'urn::x', 'urn:x:', 'urn:x?y:z', 'urn://host/a:b', 'urn:%75uid:1',
  'URN:uuid:1', 'urn:UUID:1', 'urn:uuid:123e4567-e89b-12d3-a456-426614174000#part', 'mailto:', 'mailto:a@b,c',
  'mailto:a%40b', 'mailto:?to=a@b', 'mailto:?to=a', 'mailto:a@b?to', 'mailto:a@b?subject', 'mailto:@', 'MAILTO:a',
];

export default async function (net) {
  const { addService } = net;
  net.start();
  const edit = (file, change) => ({ edit: { [file]: (model) => { change(model); } } });
  const raw = (file, make) => ({ edit: { [file]: (model) => make(JSON.stringify(model)) } });
  const proof = (change) => edit('provisionalProof', ({ operations: { update: [one] } }) => { one.signedData = change(one.signedData); });

  await batchCases(net, {
    'number beyond a double, signed as null': {
      patches: addService('vast', { n: null }), ...raw('chunk', (text) => text.replace('"n":null', '"n":1e999')),
    },
    'number beyond a double as an endpoint': {
      patches: addService('vast', null), ...raw('chunk', (text) => text.replace('"serviceEndpoint":null', '"serviceEndpoint":1e999')),
    },
    'number that rounds to zero': {
      patches: addService('nil', { n: 0 }), ...raw('chunk', (text) => text.replace('"n":0', `"n":0.${'0'.repeat(400)}1`)),
    },
    'tiny number hidden by a later property': {
      patches: addService('two', { n: 1 }), ...raw('chunk', (text) => text.replace('"n":1', '"n":0.0000001,"n":1')),
    },
    'escaped property names': raw('chunk', (text) => text.replaceAll('"action"', '"\\u0061ction"')),
    'signature with a spare bit set': proof(respell),
    'signature with one character more': proof((jws) => `${jws}A`),
    'zero after the gzip stream': raw('chunk', (text) => bytes(net.gzip(text), [0, 7])),
    'junk after the gzip stream': raw('chunk', (text) => bytes(net.gzip(text), [7])),
    'recover proof in the list of deactivates': edit('coreProof', ({ operations }) => { operations.deactivate.push(operations.recover.pop()); }),
    'deactivate proof replaced by a recover proof': edit('coreProof', ({ operations }) => {
      operations.deactivate = [];
      operations.recover.push(operations.recover[0]);
    }),
  });

  const anchor = async (operation, options) => { await net.anchor([operation], options); };
  for (const endpoint of ENDPOINTS) await anchor(net.did(`endpoint "${endpoint}"`, { patches: addService('s', endpoint) }).create());

  for (const operations of [0, true, '', 'x', [0]]) {
    const did = net.did(`updated in a batch whose core operations are ${JSON.stringify(operations)}`);
    await anchor(did.create());
    await anchor(did.update(addService('more')), edit('coreIndex', (file) => { file.operations = operations; }));
  }

  const spellings = { 'a spare bit set': respell, 'the standard alphabet': (x) => x.replaceAll('-', '+').replaceAll('_', '/') };
  for (const [name, spell] of Object.entries(spellings)) {
    const did = net.did(`update key with ${name}`);
    let key;
    do key = did.newKey(); while (!/[-_]/.test(key.jwk.x));
    const jwk = { ...key.jwk, x: spell(key.jwk.x) };
    const digest = Buffer.from(net.hashOf(jwk), 'base64url').subarray(2);
    const odd = { ...key, jwk, reveal: net.hashOf(jwk), commitment: bytes([0x12, 0x20], net.crypto.sha256(digest)).toString('base64url') };
    await anchor(did.create());
    await anchor(did.update([], { next: odd }));
    await anchor(did.update(addService('reached')));
  }
  net.mine();

  const create = (label, options) => anchor(net.did(label).create(), options);
  await create('push that runs past the script', { outputs: (text) => [bytes([0x6a, 0x4b], text)] });
  await create('empty push after the anchor string', { outputs: (text) => [bytes(net.opReturn(text), [0x4c, 0])] });
  await create('empty anchor string before the real one', { outputs: (text) => [net.opReturn('ion:'), net.opReturn(text)] });

  const duration = net.network.lock_duration;
  for (const [name, push] of [['padded', [3, duration, 0, 0]], ['OP_PUSHDATA1', [0x4c, 1, duration]], ['too padded', [7, duration, 0, 0, 0, 0, 0, 0]]]) {
    const writer = net.wallet(name);
    const redeem = bytes(push, [0xb2, 0x75, 0x76, 0xa9, 20], writer.hash, [0x88, 0xac]);
    const txid = net.chain.pay([[bytes([0xa9, 20], net.crypto.hash160(redeem), [0x87]), 1e8]]).getId();
    const lock = Buffer.from(`${txid.toUpperCase()}.${redeem.toString('hex')}`).toString('base64');
    await create(`lock whose duration is ${name}`, { writer, lock, count: 101 });
  }
  net.mine();

  const long = (label, patches, more = {}) => {
    const { id, delta, suffixData } = net.did(label, { patches, ask: false });
    net.ask(`long form ${label}`, `${id}:${Buffer.from(net.canonicalize({ delta, suffixData, ...more })).toString('base64url')}`);
  };
  long('with a tiny number', addService('tiny', { n: 1e-7 }));
  long('with another member', undefined, { zone: 1e-7 });
  long('with half a surrogate pair', addService('cut', { text: '\uD83D' }));
  net.step('all anchored');
}
