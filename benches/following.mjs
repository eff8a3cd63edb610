// A first sync from another node, on a network of mainnet's shape, and how closely the follower then keeps up.
import { mkdtempSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { binary, launch, median, output, row, scratch, seconds, simulate, thrice, whole } from './tools.mjs';

/** @type {(settings: Record<string, string>) => string[]} */
const flags = (settings) => Object.entries(settings).flatMap((pair) => ['--set', pair.join('=')]);

/** @type {(node: { url: string }, did: string) => Promise<number>} */
async function whenResolved(node, did) {
  while ((await fetch(`${node.url}/identifiers/${did}`)).status !== 200) await sleep(5);
  return seconds();
}

export async function following() {
  const network = await simulate();
  const tip = await network.ask('mainnet 315000 5000');
  const source = await launch(['run'], network.settings);
  await source.reach(tip);
  const archive = `${scratch}/mainnet.archive`;
  await output(binary, ['archive', 'create', archive, ...flags(network.settings)]);
  const parameters = Object.fromEntries(Object.entries(network.settings).filter(([key]) => key.startsWith('network.')));
  const fresh = () => ({ ...parameters, data_dir: mkdtempSync(`${scratch}/data-`) });

  let follower;
  const { ratio, restored, followed, memory } = await thrice(async () => {
    await follower?.stop();
    const started = seconds();
    await output(binary, ['archive', 'restore', archive, ...flags(fresh())]);
    const between = seconds();
    follower = await launch(['run', '--from', source.url], fresh());
    await follower.wait((now) => now.current && now.synced && now.tip.hash === tip.hash);
    const times = { restored: between - started, followed: seconds() - between };
    const { dids } = await follower.status();
    if (dids !== tip.dids) throw new Error(`it was ready with ${dids} of ${tip.dids} DIDs`);
    return { ...times, ratio: times.followed / times.restored, memory: follower.peakMemory() };
  });
  const measured = `${ratio.toFixed(2)}×: ${followed.toFixed(2)} s against ${restored.toFixed(2)} s`;
  row('315,000 blocks and 5,000 anchors from another node, against restoring a file', measured, '3× at most', ratio <= 3);
  row('… its peak memory', `${whole(memory)} MiB`, '128 MiB', memory < 128);

  const lags = [];
  for (let i = 0; i < 21; i++) {
    await sleep(37 * i);
    const { did } = await network.ask(`update tip-${i} 0`);
    const [first, second] = await Promise.all([source, follower].map((node) => whenResolved(node, did)));
    lags.push(second - first);
  }
  const worst = Math.max(...lags);
  row('… a new DID resolves there after its source', `by ${median(lags).toFixed(2)} s; the worst of 21 by ${worst.toFixed(2)} s`, '1 s', worst <= 1);
  await Promise.all([follower.stop(), source.stop()]);
  await network.end();
}
