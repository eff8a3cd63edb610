// Ratios to ION's own code, on the real regtest node.
import { createHash } from 'node:crypto';
import { existsSync, mkdtempSync, readFileSync } from 'node:fs';
import { binary, crosscheck, download, launch, output, rate, resolutions, root, row, scratch, seconds, simulate, start, stop, thrice, uncached, until, whole } from './tools.mjs';

async function recording(name) {
  const folder = `${process.env.CACHE}/recordings/${name}`;
  if (!existsSync(`${folder}/recording.json`)) await output(crosscheck, ['record', `${root}/tests/crosscheck/scenarios/${name}.mjs`, folder]);
  return folder;
}

async function race(work, name, target, flags = []) {
  const folder = await recording(name);
  const result = await thrice(async () => {
    const report = await output(crosscheck, ['race', binary, folder, ...flags]);
    const [theirs, ours, memory] = /ION ([\d.]+) s\nsidelight ([\d.]+) s, (\d+) MiB, 0 wrong/.exec(report).slice(1).map(Number);
    return { theirs, ours, memory, ratio: theirs / ours };
  });
  row(work, `${result.ratio.toFixed(1)}×: ${result.ours} s against ION's ${result.theirs} s`, `${target}×`, result.ratio >= target);
  row('… its peak memory', `${result.memory} MiB`, '192 MiB', result.memory <= 192);
  return result.ours;
}

/** Serves a recording from the real node, and returns the addresses that `serve` prints. */
async function serve(name, ...flags) {
  const child = start(crosscheck, ['serve', await recording(name), ...flags]);
  await until(async () => readFileSync(child.log, 'utf8').includes('\nready'), 600);
  return { child, ...Object.fromEntries(readFileSync(child.log, 'utf8').split('\n').map((line) => line.split(' '))) };
}

/** Returns operations a second. */
export async function ingest() {
  const ours = await race('ingest 100,301 operations', 'full-batches', 8);
  const helper = await simulate();
  const floor = await thrice(() => helper.ask('verify 50300'));
  row('… its floor: libsecp256k1 checks its 50,300 signatures', `${floor.seconds.toFixed(2)} s`);
  await helper.end();
  return 100_301 / ours;
}

/**
 * The seconds from a node's start with an empty folder until it is synced.
 * @param {string} config
 * @param {Record<string, string>} settings
 */
async function sync(config, settings = {}) {
  const step = JSON.parse(readFileSync(`${await recording('full-blocks')}/recording.json`)).steps.at(-1);
  const from = seconds();
  const node = await launch(['run', '--config', config], { ...settings, data_dir: mkdtempSync(`${scratch}/data-`) });
  await node.reach(step);
  const time = seconds() - from;
  await node.stop();
  return time;
}

/** @type {(work: string, target: number, measure: () => Promise<[number, number]>) => Promise<void>} */
async function compare(work, target, measure) {
  const { ours, other, ratio } = await thrice(async () => {
    const [ours, other] = await measure();
    return { ours, other, ratio: ours / other };
  });
  row(work, `${ratio.toFixed(2)}×: ${ours.toFixed(2)} s against ${other.toFixed(2)} s`, `${target}× at most`, ratio <= target);
}

export const scan = () => race('scan 272 MB from the node', 'full-blocks', 30);

export async function scanFloor() {
  const { child, ledger, config } = await serve('full-blocks');
  const urls = [];
  for (let height = 102; height <= 301; height++) {
    const { blockhash } = await (await fetch(`${ledger}/rest/blockhashbyheight/${height}.json`)).json();
    urls.push(`${ledger}/rest/block/${blockhash}.bin`);
  }
  await compare('… against the node serving those blocks to curl', 1.05, async () => [await sync(config), await download(urls)]);
  await stop(child);
}

/** The two take turns, since the machine's speed drifts. */
export async function realPeer() {
  const { child, ledger, config } = await serve('full-blocks', '--peers');
  const byRest = { 'bitcoin.source': 'core', 'bitcoin.url': ledger, 'bitcoin.user': 'crosscheck', 'bitcoin.password': 'regtest' };
  await compare('scan 272 MB from one real peer, against REST from the same node', 1, async () => [await sync(config), await sync(config, byRest)]);
  await stop(child);
}

export async function files() {
  await race('scan them from block files', 'full-blocks', 50, ['--blocks-dir']);
  const bytes = readFileSync(`${await recording('full-blocks')}/blocks.bin`);
  const from = seconds();
  createHash('sha256').update(bytes).digest();
  row('… its floor: one core hashes that many bytes once', `${(seconds() - from).toFixed(2)} s`);
}

export async function resolving() {
  const { child, config, reference } = await serve('full-batches', '--reference');
  const step = JSON.parse(readFileSync(`${await recording('full-batches')}/recording.json`)).steps.at(-1);
  const node = await launch(['run', '--config', config]);
  await node.reach(step);
  const busy = step.answers.find((answer) => answer.label === '300 updates').did;
  const many = [];
  for (let next = ''; next !== null;) {
    const page = await (await fetch(`${node.url}/dids?limit=1000${next && `&after=${next}`}`)).json();
    many.push(...page.items.map((item) => item.did).filter((did) => did !== busy));
    next = page.next;
  }
  // It has then answered nearly every DID once.
  await rate(node.url, resolutions(many), 8);
  const result = await thrice(async () => {
    const [ours, theirs] = [await rate(node.url, resolutions(many)), await rate(reference, resolutions(many))];
    const [simple, long] = [await rate(node.url, uncached(resolutions([many[0]])), 3), await rate(node.url, uncached(resolutions([busy])), 3)];
    const cold = await rate(node.url, uncached(resolutions(many)));
    return { ours, theirs, cold, ratio: ours / theirs, floor: await rate(node.url, ['/health'], 3), long: simple / long };
  });
  row('resolve, over 50,000 DIDs', `${whole(result.ratio)}×: ${whole(result.ours)} a second against ION's ${whole(result.theirs)}`, '100×', result.ratio >= 100);
  row('… past the cache of answers', `${whole(result.cold / result.theirs)}×: ${whole(result.cold)} a second`);
  row('… its peak memory, the sync included', `${whole(node.peakMemory())} MiB`);
  row('… its floor: `/health`, the HTTP stack alone', `${whole(result.floor)} a second`);
  row('resolve a DID with 300 updates', `${result.long.toFixed(2)}× the time for a simple one`, '1.2×', result.long <= 1.2);
  await Promise.all([node.stop(), stop(child)]);
}
