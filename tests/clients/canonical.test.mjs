// Our canonical JSON against JavaScript's. A long form resolves only if its text is canonical to us as well, and a
// create is accepted only if its delta, however it is spelled, hashes as JavaScript's canonical form does.
import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { test } from 'node:test';
import canonicalize from 'canonicalize';
import { demo, harness } from './support.mjs';

const { hashOf } = await harness('did');
const ROUNDS = Number(process.env.CANONICAL_ROUNDS ?? 600);
let drawn = 0;
const draw = () => createHash('sha256').update(`canonical ${drawn++}`).digest();
const below = (count) => draw().readUInt32LE() % count;
const pick = (list) => list[below(list.length)];
const some = (most, make) => Array.from({ length: below(most + 1) }, make);

const string = () => some(5, () => pick(['a', 'Z', '1', '"', '\\', '/', '\n', '\0', '\x1f', '\x7f', 'é', '\u2028', '\ufb33', '\uffff', '😀', 'null'])).join('');
function number() {
  const any = pick([draw().readDoubleLE(), below(2 ** 32) / 10 ** below(12), -below(1000), 2 ** 53 + below(9), 1e21 - 2 ** 17, 1e-6]);
  return Number.isFinite(any) ? any : 0;
}
function value(depth) {
  const nested = [() => some(3, () => value(depth + 1)), () => Object.fromEntries(some(4, () => [string(), value(depth + 1)]))];
  return pick([string, number, number, () => pick([null, true, false]), ...(depth < 3 ? [...nested, ...nested] : [])])();
}

/** The same value with other white space, escapes, exponents and order, and with hidden repeats. */
function respell(data) {
  if (typeof data === 'number') return pick([String(data), data.toExponential().toUpperCase()]);
  if (typeof data === 'string') return `"${data.split('').map((unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`).join('')}"`;
  if (Array.isArray(data)) return `[ ${data.map(respell).join(' ,\n')} ]`;
  if (data === null || typeof data !== 'object') return String(data);
  const members = Object.entries(data).reverse().map(([name, member]) => `${below(4) ? '' : `${JSON.stringify(name)}:[1],`}${respell(name)}\t: ${respell(member)}`);
  return `{${members.join(',')}}`;
}

test(`${ROUNDS} random values have the same canonical form here and in JavaScript`, async () => {
  const node = await demo();
  const commitment = hashOf('any');
  for (let round = 0; round < ROUNDS; round++) {
    const data = value(0);
    const plain = !/\de[+-]\d/.test(canonicalize(data)) && Buffer.byteLength(canonicalize(data)) < 700;
    const endpoint = { data: plain ? data : null };
    const delta = { patches: [{ action: 'add-services', services: [{ id: 's', type: 't', serviceEndpoint: endpoint }] }], updateCommitment: commitment };
    const suffixData = { deltaHash: hashOf(delta), recoveryCommitment: commitment };
    const longForm = `did:ion:${hashOf(suffixData)}:${Buffer.from(canonicalize({ delta, suffixData, data })).toString('base64url')}`;
    const resolved = await node.json(`/identifiers/${longForm}`);
    const created = await node.post(`{"type":"create","suffixData":${JSON.stringify(suffixData)},"delta":${respell(delta)}}`);
    for (const answer of [resolved, created]) {
      assert.equal(canonicalize(answer.didDocument?.service[0].serviceEndpoint ?? answer), canonicalize(endpoint), canonicalize(data));
    }
  }
});
