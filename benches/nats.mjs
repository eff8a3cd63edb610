// Publishing to NATS, and resolving from it.
import { cluster } from './cluster.mjs';
import { grown } from './growth.mjs';
import { launch, rate, row, seconds, thrice, uncached, whole } from './tools.mjs';

export async function nats() {
  const { network, tip, paths } = await grown(100_000);
  const plain = await launch(['run'], network.settings);
  await plain.reach(tip);
  await plain.stop();
  const runs = [];
  const result = await thrice(async () => {
    const first = await cluster();
    const bare = await network.ask(`publish ${network.settings.data_dir} ${first.url}`);
    await first.stop();

    const second = await cluster();
    const from = seconds();
    const node = await launch(['run'], { ...network.settings, 'nats.url': second.url, 'nats.replicas': 3 });
    await node.wait((status) => status.nats.lag === 0);
    const ours = bare.messages / (seconds() - from);
    const resolver = await launch(['serve', '--nats', second.url]);
    await resolver.reach(tip);
    const cold = await rate(resolver.url, paths, 2);
    // By then it has seen nearly every DID.
    await rate(resolver.url, paths, 40);
    const [served, direct] = [await rate(resolver.url, paths), await rate(node.url, uncached(paths))];
    runs.push({ cold, served, direct, memory: resolver.peakMemory(), ratio: served / direct });
    await Promise.all([node.stop(), resolver.stop()]);
    await second.stop();
    return { ours, bare: bare.messages / bare.seconds, ratio: (ours * bare.seconds) / bare.messages };
  });
  row('publish events and states to NATS', `${result.ratio.toFixed(2)}× a bare client: ${whole(result.ours)} messages a second against ${whole(result.bare)}`, '0.33×', result.ratio >= 1 / 3);
  const { cold, served, direct, memory, ratio } = await thrice(async () => runs.pop());
  row('resolve 100,000 DIDs through a fleet', `${ratio.toFixed(2)}× a node past its cache: ${whole(served)} a second against ${whole(direct)}, in ${whole(memory)} MiB`, '0.6×', ratio >= 0.6);
  row('… before it has cached them', `${(cold / direct).toFixed(2)}×: ${whole(cold)} a second`);
  await network.end();
}
