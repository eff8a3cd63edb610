// How cost grows with the network, with a DID's history and with a block, on networks that devnet generates.
import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { cluster } from './cluster.mjs';
import { launch, median, output, rate, resolutions, row, scratch, seconds, simulate, thrice, uncached, whole } from './tools.mjs';

export async function grown(dids) {
  const network = await simulate();
  const sample = `${scratch}/sample`;
  const tip = await network.ask(`grow ${dids} ${sample}`);
  return { network, tip, paths: resolutions(readFileSync(sample, 'utf8').trim().split('\n')) };
}

/** One sync of a generated network, from an empty folder. */
async function syncOnce({ network, tip, paths }) {
  const node = await launch(['run'], network.settings);
  const samples = [[seconds(), 0]];
  await node.reach(tip, (status) => samples.push([seconds(), status.operations]));
  const reached = (share) => samples.find(([, operations]) => operations >= tip.operations * share);
  const speed = (from, to) => (reached(to)[1] - reached(from)[1]) / (reached(to)[0] - reached(from)[0]);
  const tenths = Array.from({ length: 10 }, (_, at) => speed(at / 10, (at + 1) / 10));
  // Resolving is measured once compaction has settled.
  for (let before = -1; node.work() - before > 0.1; await sleep(1000)) before = node.work();
  const served = await rate(node.url, uncached(paths));
  const memory = node.peakMemory();
  await node.stop();
  const bytes = Number.parseInt(await output('du', ['-sb', network.settings.data_dir])) / tip.operations;
  await output('rm', ['-r', network.settings.data_dir]);
  return { overall: speed(0, 1), tenths, ratio: tenths[9] / tenths[0], served, memory, bytes };
}

async function atSize(dids) {
  const { network, tip, paths } = await grown(dids);
  const { overall, tenths, served, memory, bytes } = await thrice(() => syncOnce({ network, tip, paths }));
  const [first, last] = [tenths[0], tenths[9]];
  await network.end();

  row(`${whole(dids)} DIDs: ingest ${whole(tip.operations)} operations`, `${whole(overall)} a second`);
  row('… its last tenth against its first', `${(last / first).toFixed(2)}×: ${whole(last)} and ${whole(first)} a second`, '0.7×', last / first >= 0.7);
  row('… its slowest tenth', `${(Math.min(...tenths) / first).toFixed(2)}×`);
  row('… its peak memory', `${whole(memory)} MiB`, '512 MiB', memory < 512);
  row('… its store, files included', `${whole(bytes)} bytes an operation`, '1,000', bytes <= 1000);
  return served;
}

export async function growth() {
  const [small, large] = (process.env.SIZES ?? '500000,5000000').split(',').map(Number);
  const [before, after] = [await atSize(small), await atSize(large)];
  row('resolve random DIDs, the larger against the smaller', `${(after / before).toFixed(2)}×: ${whole(after)} and ${whole(before)} a second`, '0.5×', after / before >= 0.5);
}

export async function histories() {
  const network = await simulate();
  const commands = { simple: 'update simple 1', long: 'update long 10000', buried: 'bury buried 100000' };
  const dids = {};
  for (const [name, command] of Object.entries(commands)) dids[name] = (await network.ask(command)).did;
  const node = await launch(['run'], network.settings);
  await node.reach(await network.ask('mine'));
  let round = 0;
  const result = await thrice(async () => {
    const cost = {};
    for (const name of Object.keys(commands)) {
      // The simple DID is a new one each time, so that it stays simple.
      const [before, subject] = [node.work(), name === 'simple' ? `simple-${round++}` : name];
      await node.reach(await network.ask(`update ${subject} 1500`));
      cost[name] = [node.work() - before, 1 / (await rate(node.url, uncached(resolutions([dids[name]])), 2))];
    }
    return Object.fromEntries(['long', 'buried'].flatMap((name) => [0, 1].map((at) => [name + at, cost[name][at] / cost.simple[at]])));
  });
  for (const [name, work] of [['long', 'a DID with 10,000 updates'], ['buried', 'a DID under 100,000 junk operations']]) {
    const [extend, resolve] = [result[`${name}0`], result[`${name}1`]];
    row(work, `${extend.toFixed(2)}× a new DID's cost to extend, ${resolve.toFixed(2)}× to resolve`, 'about 1×', Math.max(extend, resolve) < 1.5);
  }
  await Promise.all([node.stop(), network.end()]);
}

/**
 * The node's processor seconds for each piece of work on five DIDs whose every update adds 18 services.
 * @param {number} updates
 */
async function swollen(updates) {
  const network = await simulate();
  const names = ['a', 'b', 'c', 'd', 'e'];
  let last;
  for (const name of names) last = await network.ask(`swell ${name} ${updates}`);
  const node = await launch(['run'], network.settings);
  await node.reach(last);
  const costs = { sync: node.work() };
  async function measure(name, work) {
    await sleep(1000);
    const before = node.workByThread();
    await work();
    costs[name] = [...node.workByThread()].reduce((sum, [id, time]) => sum + time - (before.get(id) ?? 0), 0);
  }
  const loop = async () => { for (const name of names) last = await network.ask(`loop ${name}`); await node.reach(last); };
  await measure('a page of operations', async () => (await fetch(`${node.url}/dids/${last.did}/operations?limit=1`)).arrayBuffer());
  await measure('an update that never applies', loop);
  await measure('that update again', loop);
  await node.reach(await network.ask('swell a 1'));
  await measure('a one-block fork', async () => node.reach(await network.ask('fork')));
  await node.stop();
  const nats = await cluster();
  const publisher = await launch(['run'], { ...network.settings, 'nats.url': nats.url });
  await publisher.wait((status) => status.nats.lag === 0);
  costs['a start that publishes it all to NATS'] = publisher.work();
  await Promise.all([publisher.stop(), network.end()]);
  await nats.stop();
  return costs;
}

export async function longHistories() {
  const [short, long] = [await thrice(() => swollen(200)), await thrice(() => swollen(2000))];
  for (const name of Object.keys(short)) {
    const [ratio, times] = [long[name] / short[name], [long[name], short[name]].map((time) => `${(time * 1000).toFixed(1)} ms`)];
    row(`2,000 growing updates against 200: ${name}`, `${ratio.toFixed(1)}×: ${times.join(' against ')}`, '15× at most', ratio <= 15);
  }
}

/** `usual` is the rate on `full-batches`, if that was measured in this run. */
export async function fullBlock(usual) {
  const { network, tip, paths } = await grown(50_000);
  const node = await launch(['run'], network.settings);
  await node.reach(tip);
  const { operations } = await network.ask('fill');
  const block = await network.ask('mine');
  const [from, waits] = [seconds(), []];
  let took;
  const ingesting = node.reach(block).then(() => { took = seconds() - from; });
  for (; took === undefined; await sleep(4)) {
    const asked = seconds();
    await (await fetch(node.url + paths[waits.length % paths.length])).arrayBuffer();
    waits.push((seconds() - asked) * 1000);
  }
  await ingesting;
  const [speed, p99] = [operations / took, waits.toSorted((a, b) => a - b)[Math.floor(waits.length * 0.99)]];
  const ratio = usual ? `${(speed / usual).toFixed(2)}× the rate above: ` : '';
  row('a block of 600,000 operations', `${ratio}${whole(speed)} a second, in ${whole(node.peakMemory())} MiB`, '0.5×', usual && speed / usual >= 0.5);
  row('… resolving meanwhile', `p99 ${p99.toFixed(1)} ms over ${whole(waits.length)} requests`);

  const delays = [];
  for (let i = 0; i < 21; i++) {
    await sleep(37 * i);
    const { did } = await network.ask(`update tip-${i} 0`);
    const mined = seconds();
    while ((await fetch(`${node.url}/identifiers/${did}`)).status !== 200) await sleep(5);
    delays.push(seconds() - mined);
  }
  row("a new block's DIDs resolve, with default settings", `after ${median(delays).toFixed(2)} s; the worst of 21 took ${Math.max(...delays).toFixed(2)} s`, '1 s', Math.max(...delays) <= 1);
  await Promise.all([node.stop(), network.end()]);
}
