// First syncs of real mainnet blocks from each source, and the search of as many block files as mainnet has.
import { createHash } from 'node:crypto';
import { existsSync, mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { download, launch, output, root, row, scratch, seconds, simulate, thrice, whole } from './tools.mjs';

const SOURCE = `${root}/../shared/public/mainnet/blocks`;
const BLOCKS = 400;

/** @type {(folder: string) => number} */
function hashAll(folder) {
  const from = seconds();
  for (const name of readdirSync(folder)) createHash('sha256').update(readFileSync(`${folder}/${name}`)).digest();
  return seconds() - from;
}

export async function realBlocks() {
  if (!existsSync(SOURCE)) return row('real blocks', 'skipped: it needs ../shared/public');
  const network = await simulate();
  const folder = mkdtempSync(`${scratch}/blocks-`);
  const peers = await network.ask(`peers ${SOURCE} 0 ${BLOCKS} near`);
  const chain = await network.ask(`relink ${SOURCE} ${BLOCKS} ${folder}`);
  const source = await launch(['run'], network.settings);
  await source.reach(chain);
  const parameters = Object.fromEntries(Object.entries(network.settings).filter(([key]) => key.startsWith('network.')));
  const archive = (await (await fetch(`${source.url}/archive`)).arrayBuffer()).byteLength;
  const urls = chain.hashes.map((hash) => `${network.settings['bitcoin.url']}/rest/block/${hash}.bin`);

  for (const [name, settings, { hash, bytes }, floorName, floor] of [
    ['block files', { ...network.settings, 'bitcoin.blocks_dir': folder }, chain, 'one core reads and hashes them', () => hashAll(folder)],
    ['REST', network.settings, chain, 'curl fetches them', () => download(urls)],
    ['peers', { ...network.settings, 'bitcoin.source': 'peers', 'bitcoin.peers': peers.peers }, peers, 'one core hashes as many bytes', () => (hashAll(folder) * peers.bytes) / chain.bytes],
    ['another node', { ...parameters, 'follow.nodes': source.url }, { ...chain, bytes: archive }, 'curl fetches its archive', () => download([`${source.url}/archive`])],
  ]) {
    const { time, least, memory, disk, ratio } = await thrice(async () => {
      const [data, from] = [mkdtempSync(`${scratch}/data-`), seconds()];
      const node = await launch(['run'], { ...settings, data_dir: data });
      await node.reach({ hash });
      const [time, memory] = [seconds() - from, node.peakMemory()];
      await node.stop();
      const least = await floor();
      return { time, least, memory, disk: Number.parseInt(await output('du', ['-sb', data])), ratio: time / least };
    });
    const sizes = `${(bytes / 1e6).toFixed(1)} MB read, ${(disk / 1e6).toFixed(1)} MB stored, in ${whole(memory)} MiB`;
    row(`${BLOCKS} real blocks from ${name}`, `${ratio.toFixed(2)}×: ${time.toFixed(2)} s against ${least.toFixed(2)} s in which ${floorName}; ${sizes}`);
  }
  await Promise.all([source.stop(), network.end()]);
  rmSync(folder, { recursive: true });
}

export async function manyFiles() {
  const network = await simulate();
  const folder = mkdtempSync(`${scratch}/blocks-`);
  const { first, miss, all } = await thrice(async () => {
    const times = await network.ask(`search 5000 ${folder}`);
    return { ...times, ratio: Math.max(times.first, times.miss) / times.all };
  });
  for (const [work, time] of [['the first block among 5,000 files', first], ['a block that they lack', miss]]) {
    row(work, `1/${whole(all / time)} of listing them all: ${(time * 1000).toFixed(1)} ms against ${whole(all * 1000)} ms`, '1/20', time <= all / 20);
  }
  await network.end();
  rmSync(folder, { recursive: true });
}
