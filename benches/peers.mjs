// First syncs from simulated Bitcoin peers, which serve real mainnet blocks over and over.
import { existsSync } from 'node:fs';
import { launch, root, row, seconds, simulate, whole } from './tools.mjs';

const BLOCKS = `${root}/../shared/public/mainnet/blocks`;

/**
 * @param {number} empty
 * @param {number} full
 * @param {'near' | 'far'} kind
 */
async function sync(empty, full, kind) {
  const network = await simulate();
  const chain = await network.ask(`peers ${BLOCKS} ${empty} ${full} ${kind}`);
  const started = seconds();
  const node = await launch(['run'], { ...network.settings, 'bitcoin.source': 'peers', 'bitcoin.peers': chain.peers });
  await node.reach(chain);
  const result = { ...chain, time: seconds() - started, memory: node.peakMemory() };
  await Promise.all([node.stop(), network.end()]);
  return result;
}

export async function peers() {
  if (!existsSync(BLOCKS)) return row('sync from simulated peers', 'skipped: it needs ../shared/public');
  const far = await sync(0, 1000, 'far');
  const floor = far.bytes / (3 * far.linkBytesPerSecond);
  const share = floor / far.time;
  row('four peers 100 ms away at 25 Mbit/s, one of which stalls', `${whole(share * 100)}% of three links: ${whole(far.bytes / 1e6)} MB in ${whole(far.time)} s`, '85%', share >= 0.85);
  const long = await sync(305_000, 10_000, 'near');
  row('315,000 blocks from peers, the last 10,000 of them real', `${whole(long.memory)} MiB: ${whole(long.bytes / 1e6)} MB in ${whole(long.time)} s`, '128 MiB', long.memory < 128);
}
