// Runs the guides' examples as they are written.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { mkdtempSync, readFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { test } from 'node:test';
import { binary, blocks, demo, scratch, until } from './support.mjs';

/** In a console block, a line after `$ ` is a command, and the lines that follow are what it prints, with `…` for anything. */
function play(guide, env, cwd) {
  const steps = blocks(guide, 'console').join('').split(/^\$ /m).slice(1).map((step) => step.split(/(?<!\\)\n/));
  const script = steps.map(([command]) => `${command}\nprintf '\\0'`).join('\n');
  const path = `${dirname(binary)}:${process.env.PATH}`;
  const outputs = execFileSync('bash', ['-euo', 'pipefail', '-c', script], { encoding: 'utf8', cwd, env: { ...process.env, ...env, PATH: path } }).split('\0');
  assert.ok(steps.length > 2);
  steps.forEach(([command, ...printed], at) => {
    const pattern = printed.join('\n').trim().replace(/[\\^$.*+?()[\]{}|]/g, '\\$&').replaceAll('…', '[^]*');
    assert.match(outputs[at].replaceAll('\r', '').trim(), new RegExp(`^${pattern}$`), command);
  });
}

test("the examples of the guides to resolution, writing and DIDs", async () => {
  const node = await demo();
  const log = () => readFileSync(node.child.log, 'utf8');
  await until("the demo's story", () => log().includes('From here on'));
  const [, did, data] = /explain (\S+) --data-dir (\S+)/.exec(log());
  const folder = mkdtempSync(`${scratch}/guide-`);
  play('resolution', { NODE: node.url, DID: did, SIDELIGHT_DATA_DIR: data }, folder);

  play('writing', { NODE: node.url, HOME: folder }, folder);
  play('dids', { NODE: node.url, HOME: folder }, folder);
});
