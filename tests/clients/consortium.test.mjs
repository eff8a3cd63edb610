// Consortium files against the npm package jose, both ways, and the guide as it is written. jose 6 has no ES256K, so this is jose 5.
import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { existsSync, mkdtempSync, readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { dirname } from 'node:path';
import { test } from 'node:test';
import { promisify } from 'node:util';
import Ajv from 'ajv';
import { FlattenedSign, GeneralSign, SignJWT, base64url, exportJWK, generalVerify, generateKeyPair, importJWK, jwtVerify } from 'jose';
import { play } from './play.mjs';
import { binary, demo, root, scratch, stopAtEnd } from './support.mjs';

const ALGORITHMS = ['EdDSA', 'ES256', 'ES256K'];
/** Half the order of secp256k1. Bitcoin's libraries refuse a larger S, and JOSE does not. */
const HALF_ORDER = 0x7fffffffffffffffffffffffffffffff5d576e7357a4501ddfe92f46681b20a0n;
const bytes = (value) => Buffer.from(JSON.stringify(value));
const readJson = (path) => JSON.parse(readFileSync(path, 'utf8'));

/** The servers are in this process, so a command must not block it. */
async function shell(script, cwd) {
  const env = { SIDELIGHT_CONFIG: '/dev/null', HOME: cwd, PATH: `${dirname(binary)}:${process.env.PATH}` };
  return (await promisify(execFile)('bash', ['-euc', script], { cwd, env })).stdout;
}

/** Returns the domain at which `find` answers for each path. */
async function serve(find) {
  const server = createServer((request, response) => {
    const body = find(request.url);
    response.writeHead(body ? 200 : 404).end(body);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  stopAtEnd(() => server.close());
  return `127.0.0.1:${server.address().port}`;
}

async function member(alg) {
  const files = new Map();
  const domain = await serve((path) => files.get(path));
  const { publicKey, privateKey } = await generateKeyPair(alg, { extractable: true });
  const [did, jwk] = [`did:example:${alg}`, await exportJWK(publicKey)];
  const id = `${did}#key`;
  const payload = bytes({ domain, did, policy: {}, endpoints: [`http://${domain}/node/`] });
  const sign = () => new FlattenedSign(payload).setProtectedHeader({ alg }).setUnprotectedHeader({ kid: id }).sign(privateKey);
  const isLow = ({ signature }) => BigInt(`0x${Buffer.from(signature, 'base64url').toString('hex', 32)}`) <= HALF_ORDER;
  let file = await sign();
  while (alg === 'ES256K' && isLow(file)) file = await sign();
  const jwt = (claims) => new SignJWT(claims).setProtectedHeader({ alg }).setIssuer(did).setExpirationTime('1d').sign(privateKey);
  const linkage = alg === 'ES256'
    ? { linked_dids: [await jwt({ vc: { credentialSubject: { id: did, origin: `http://${domain}` } } })] }
    : { entries: [{ did, jwt: await jwt({ domain }) }] };
  files.set(`/.well-known/did-trustbloc/${domain}.json`, bytes(file));
  files.set(`/.well-known/did-configuration${alg === 'EdDSA' ? '' : '.json'}`, bytes(linkage));
  files.set(`/node/identifiers/${did}`, bytes({ didDocument: { id: did, verificationMethod: [{ id, publicKeyJwk: jwk }] } }));
  return { alg, privateKey, entry: { domain, did, publicKey: { id, jwk } } };
}

test('files that jose signs verify here, and can be co-signed', async () => {
  const [folder, files] = [mkdtempSync(`${scratch}/jose-`), new Map()];
  const domain = await serve((path) => files.get(path));
  const members = await Promise.all(ALGORITHMS.map(member));
  async function list(signers, previous) {
    const jws = new GeneralSign(bytes({ domain, policy: {}, members: members.map(({ entry }) => entry), previous }));
    for (const { alg, privateKey } of signers) jws.addSignature(privateKey).setProtectedHeader({ alg });
    return bytes(await jws.sign());
  }
  const publish = (file) => files.set(`/.well-known/did-trustbloc/${domain}.json`, file);
  const verify = async () => JSON.parse(await shell(`sidelight consortium verify ${domain} --json`, folder));

  const first = await list(members);
  publish(first);
  assert.deepEqual((await verify()).members.map(({ verdict }) => verdict), Array(3).fill('endorses'));

  const next = await list(members.slice(1), createHash('sha256').update(first).digest('base64url'));
  publish(next);
  await assert.rejects(verify(), /2 of the 3 needed/);
  writeFileSync(`${folder}/next.json`, next);
  writeFileSync(`${folder}/own.key`, bytes({ ...(await exportJWK(members[0].privateKey)), kid: members[0].entry.publicKey.id }));
  await shell('sidelight consortium sign add next.json --key own.key', folder);
  publish(readFileSync(`${folder}/next.json`));
  assert.equal((await verify()).basis, 'remembered');
});

test('the guide takes three operators to a consortium, whose files verify in jose', async (context) => {
  const [node, folder, variables] = [await demo(), mkdtempSync(`${scratch}/consortium-`), {}];
  for (const name of ['ann', 'bo', 'cy', 'consortium']) {
    const site = `${folder}/${name}`;
    variables[name.toUpperCase()] = await serve((path) => existsSync(site + path) && readFileSync(site + path));
    variables[`${name.toUpperCase()}_NODE`] = node.url;
  }
  await play('docs/consortiums.md', { cwd: folder, env: { ...variables, HOME: folder, PATH: `${dirname(binary)}:${process.env.PATH}` } });

  const list = readJson(`${folder}/list.json`);
  const payloads = { consortium: JSON.parse(Buffer.from(base64url.decode(list.payload))) };
  for (const [at, name] of ['ann', 'bo', 'cy'].entries()) {
    const { domain, did, publicKey } = payloads.consortium.members[at];
    const [key, options] = [await importJWK(publicKey.jwk, ALGORITHMS[at]), { algorithms: [ALGORITHMS[at]] }];
    assert.equal((await generalVerify(list, key, options)).protectedHeader.kid, publicKey.id);
    const file = await generalVerify(readJson(`${folder}/${name}/.well-known/did-trustbloc/${domain}.json`), key, options);
    payloads.member = JSON.parse(Buffer.from(file.payload));
    const [{ jwt }] = readJson(`${folder}/${name}/.well-known/did-configuration`).entries;
    assert.deepEqual((await jwtVerify(jwt, key, options)).payload, { iss: did, domain });
  }

  const schemas = `${root}/../shared/public/trustbloc`;
  await context.test("and fit the specification's schemas", { skip: !existsSync(schemas) && 'needs ../shared/public' }, () => {
    for (const [name, payload] of Object.entries(payloads)) {
      // The schemas have `required` one level too deep, and some bare type names.
      const { properties: { required, ...properties } } = JSON.parse(readFileSync(`${schemas}/${name}.schema.json`, 'utf8')
        .replace(/"(domain|did|id|jwk)": ("string"|"object")/g, '"$1": {"type": $2}'));
      const ajv = new Ajv({ strict: false });
      assert.ok(ajv.validate({ type: 'object', required, properties }, payload), ajv.errorsText());
    }
  });
});
