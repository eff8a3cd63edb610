// Runs the guides' examples as they are written.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { mkdtempSync, readFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { test } from 'node:test';
import { binary, cli, demo, following, root, scratch, until } from './support.mjs';

const blocks = (guide, language) =>
  [...readFileSync(`${root}/docs/${guide}.md`, 'utf8').matchAll(new RegExp(`^\`\`\`${language}\n(.*?)^\`\`\``, 'gms'))].map(([, code]) => code);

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

test("the analytics guide's queries run in DuckDB, and every format holds the same tables", async () => {
  const node = await following('random');
  const folder = mkdtempSync(`${scratch}/tables-`);
  for (const format of ['parquet', 'csv', 'jsonl']) cli('export', '--out', `${folder}/ion`, '--format', format, '--config', node.config.path);
  const program = 'import duckdb, json, sys; print(json.dumps(duckdb.sql(sys.stdin.read()).fetchall(), default=str))';
  const query = (sql) => JSON.parse(execFileSync(process.env.PYTHON ?? 'python3', ['-c', program], { input: sql, cwd: folder }));

  const answers = blocks('analytics', 'sql').map(query);
  assert.deepEqual(answers.map((rows) => rows.length > 0), Array(5).fill(true));
  const { totals } = await node.json('/stats');
  assert.equal(answers[0].reduce((sum, row) => sum + row[1], 0), totals.dids);
  assert.deepEqual(query("select typeof(did), typeof(version_id), typeof(deactivated), typeof(created) from 'ion/dids.parquet' limit 1"),
    [['VARCHAR', 'BIGINT', 'BOOLEAN', 'TIMESTAMP WITH TIME ZONE']]);
  const summary = (format) => query(`select count(*), sum(version_id), max(digest), sum(deactivated::int), max(epoch(created)) from 'ion/dids.${format}'`);
  assert.deepEqual([summary('csv'), summary('jsonl')], [summary('parquet'), summary('parquet')]);
});
