// `make bench` runs this. `make bench ONLY="ingest growth"` runs those parts. docs/performance.md gives the method.
import { cpus, totalmem } from 'node:os';
import { files, ingest, realPeer, resolving, scan, scanFloor } from './against-ion.mjs';
import { fetching } from './fetching.mjs';
import { following } from './following.mjs';
import { fullBlock, growth, histories, longHistories } from './growth.mjs';
import { manyFiles, realBlocks } from './mainnet.mjs';
import { nats } from './nats.mjs';
import { peers } from './peers.mjs';

let usual;
const parts = {
  ingest: async () => { usual = await ingest(); },
  scan,
  'scan-floor': scanFloor,
  files,
  'many-files': manyFiles,
  'real-blocks': realBlocks,
  fetching,
  'real-peer': realPeer,
  peers,
  following,
  resolving,
  growth,
  histories,
  'long-histories': longHistories,
  'full-block': () => fullBlock(usual),
  nats,
};
const chosen = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(parts);
if (!chosen.every((name) => name in parts)) throw new Error(`the parts are ${Object.keys(parts).join(', ')}`);

console.log(`${cpus().length} cores of ${cpus()[0].model.trim()}, ${Math.round(totalmem() / 2 ** 30)} GiB\n`);
console.log('| work | measured | target | met |\n|---|---|---|---|');
for (const name of chosen) await parts[name]();
process.exit(0);
