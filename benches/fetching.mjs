// A first sync from a source that is slow and limited, and has lost many files.
import { launch, row, seconds, simulate, whole } from './tools.mjs';

const OPEN_REQUESTS = 100;
const MEAN_LATENCY = 3;
/** The default `ipfs.timeout`, and the eighth more that the node waits for an answer. */
const SEARCH_IN_VAIN = 22.5;

export async function fetching() {
  const network = await simulate();
  const tip = await network.ask('strain 1000');
  const floor = (tip.blocks * MEAN_LATENCY + tip.lost * SEARCH_IN_VAIN) / OPEN_REQUESTS;
  const started = seconds();
  const node = await launch(['run'], network.settings);
  await node.reach(tip);
  const [time, { dids }, { requests, refused }] = [seconds() - started, await node.status(), await network.ask('traffic')];
  await Promise.all([node.stop(), network.end()]);
  if (dids + tip.lost !== 1000) throw new Error(`it synced with only ${dids} DIDs`);
  const measured = `${(time / floor).toFixed(2)}×: ${whole(time)} s against ${whole(floor)} s, with ${whole(requests)} requests taken and ${whole(refused)} refused`;
  row('sync 1,000 anchors from a slow, limited source, against what its limit allows', measured, '1.3× at most', time <= 1.3 * floor);
}
