// Runs the binary for the tests of real clients. `make clients` sets the variables.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { appendFileSync, mkdtempSync } from 'node:fs';
import { resolve } from 'node:path';
import { after } from 'node:test';
import { IonKey, IonRequest, LocalSigner } from '@decentralized-identity/ion-sdk';
import { fenced } from './play.mjs';

// The package may be installed here.
process.env.SIDELIGHT_CONFIG = '/dev/null';

export const root = resolve(import.meta.dirname, '../..');
export const binary = resolve(process.env.BINARY ?? `${root}/target/debug/sidelight`);
const home = execFileSync(`${root}/tests/crosscheck/crosscheck`, ['home', '--real-ipfs'], { encoding: 'utf8' }).trim();
/** A module of the crosscheck harness, from where its packages are installed. */
export const harness = (name) => import(`${home}/src/${name}.mjs`);

const processes = await harness('process');
const product = await harness('product');
export const { scratch, freePort } = processes;

const started = [];
export const stopAtEnd = (stop) => started.push(stop);
after(() => Promise.all(started.map((stop) => stop())));

export const kill = (child) => { child.kill('SIGKILL'); return child.ended; };
export const cli = (...args) => execFileSync(binary, args, { encoding: 'utf8', stdio: ['ignore', 'pipe', 'pipe'] });
export const didIon = (...args) => execFileSync(process.env.DID_ION ?? `${root}/tests/did-ion/target/debug/did-ion-client`, args, { encoding: 'utf8' });

export async function until(what, probe) {
  const result = await processes.until(async () => probe(), 90, 25);
  assert.ok(result, `gave up waiting for ${what}`);
  return result;
}

export function client(url) {
  const json = async (path) => (await fetch(url + path)).json();
  async function post(request) {
    const response = await fetch(`${url}/operations`, { method: 'POST', body: typeof request === 'string' ? request : JSON.stringify(request) });
    const text = await response.text();
    assert.equal(response.status, 200, text);
    return text && JSON.parse(text);
  }
  // The writer forgets an operation once it is six blocks deep.
  const indexed = (did) => until(`${did} to be indexed`, async () => {
    const report = await fetch(`${url}/operations/${did}`);
    return report.status === 404 || (await report.json()).status === 'indexed';
  });
  return { url, json, post, indexed };
}

export async function launch(args, url, environment = {}) {
  const child = processes.start(binary, args, { TMPDIR: scratch, ...environment });
  stopAtEnd(() => kill(child));
  await until('the node to listen', async () => child.outcome !== undefined || (await fetch(`${url}/health`)).ok);
  assert.equal(child.outcome, undefined, product.lastWords(child));
  return { ...client(url), child };
}

export async function demo() {
  const listen = `127.0.0.1:${await freePort()}`;
  const node = await launch(['demo', '--listen', listen], `http://${listen}`);
  await until('the demo to sync', async () => (await node.json('/status')).synced);
  return node;
}

/** A node that has never reached its Bitcoin node, and so is stale. */
export async function stranded(...settings) {
  const [listen, nowhere] = [`127.0.0.1:${await freePort()}`, `127.0.0.1:${await freePort()}`];
  const all = [`bitcoin.url=${nowhere}`, 'bitcoin.user=a', 'bitcoin.password=b', `ipfs.api=${nowhere}`, ...settings];
  const args = ['run', '--listen', listen, '--data-dir', mkdtempSync(`${scratch}/stranded-`), ...all.flatMap((one) => ['--set', one])];
  const node = await launch(args, `http://${listen}`);
  await until('the outage', async () => (await node.json('/status')).stale.code === 'ledger_unreachable');
  return node;
}

/** A config for the real node and a source of files, with `more` after it. */
export async function configure(network, ledger, ipfs, more = '') {
  const config = await product.configure(network, ledger, { api: [ipfs.url] });
  appendFileSync(config.path, more);
  return config;
}

export const run = (config, ...flags) => launch(['run', '--config', config.path, ...flags], config.url);

/** A node that has followed a recording on the real regtest node, step by step. */
export async function following(name) {
  const recording = (await harness('recording')).load(`${root}/tests/crosscheck/recordings/${name}`);
  const network = await (await harness('network')).startNetwork(recording, { wait: false });
  stopAtEnd(network.stop);
  await network.advance(recording.steps[0]);
  const config = await configure(recording.network, network.ledger, network.ipfs);
  const node = await run(config);
  for (const step of recording.steps) {
    await network.advance(step);
    await product.synced(node.child, config, step, 90);
    await until("ION's answers", async () => (await product.disagreements(config, step.answers)).length === 0);
  }
  return { ...node, config, answers: recording.steps.at(-1).answers, anchors: recording.steps.at(-1).anchors };
}

/** A DID's owner, whose requests are made by ION's SDK. */
export async function owner(document) {
  const pair = () => IonKey.generateEs256kOperationKeyPair();
  let [update, recovery] = [await pair(), await pair()];
  const self = {
    create: await IonRequest.createCreateRequest({ updateKey: update[0], recoveryKey: recovery[0], document }),
    common: (keys) => ({ didSuffix: self.did.split(':').pop(), signer: LocalSigner.create(keys[1]) }),
    async update(changes) {
      const old = update;
      update = await pair();
      return IonRequest.createUpdateRequest({ ...self.common(old), updatePublicKey: old[0], nextUpdatePublicKey: update[0], ...changes });
    },
    async recover(next) {
      const old = recovery;
      [update, recovery] = [await pair(), await pair()];
      const keys = { recoveryPublicKey: old[0], nextRecoveryPublicKey: recovery[0], nextUpdatePublicKey: update[0] };
      return IonRequest.createRecoverRequest({ ...self.common(old), ...keys, document: next });
    },
    deactivate: () => IonRequest.createDeactivateRequest({ ...self.common(recovery), recoveryPublicKey: recovery[0] }),
  };
  self.did = `did:ion:${(await harness('did')).hashOf(self.create.suffixData)}`;
  return self;
}

export const service = (id, serviceEndpoint = `https://${id}.example.com/`) => ({ id, type: 'LinkedDomains', serviceEndpoint });

/** The code blocks of one language in a page of the manual. */
export const blocks = (guide, language) => fenced(`docs/${guide}.md`, language).map(({ code }) => code);
