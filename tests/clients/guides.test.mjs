// Runs the examples of the guides that need only the demo. tests/operator runs the others.
import { mkdtempSync, readFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { test } from 'node:test';
import { play } from './play.mjs';
import { binary, demo, scratch, until } from './support.mjs';

test('the examples of the guides to resolution, writing and DIDs', async () => {
  const node = await demo();
  const log = () => readFileSync(node.child.log, 'utf8');
  await until("the demo's story", () => log().includes('From here on'));
  const [, did, data] = /explain (\S+) --data-dir (\S+)/.exec(log());
  const cwd = mkdtempSync(`${scratch}/guide-`);
  const env = { NODE: node.url, HOME: cwd, PATH: `${dirname(binary)}:${process.env.PATH}` };
  await play('docs/resolution.md', { cwd, env: { ...env, DID: did, SIDELIGHT_DATA_DIR: data } });
  await play('docs/writing.md', { cwd, env, headings: ["A DID's life"] });
  await play('docs/dids.md', { cwd, env });
});
