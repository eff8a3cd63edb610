// Runs a guide's commands as they are written.
import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { resolve } from 'node:path';

const root = resolve(import.meta.dirname, '../..');

/** The code blocks of one language in a page, each with the heading above it. */
export function fenced(page, language) {
  let heading;
  const parts = readFileSync(`${root}/${page}`, 'utf8').matchAll(/^#+ ([^\n]*)|^```(\w*)\n(.*?)^```/gms);
  return [...parts].flatMap(([, title, own, code]) => {
    heading = title ?? heading;
    return own === language ? [{ heading, code }] : [];
  });
}

/**
 * In a console block, a line after `$ ` is a command, and the lines that follow are what it prints, with `…` for anything.
 * The blocks under `headings`, or all of them, run in one shell. What that leaves in the background is stopped at its end.
 */
export async function play(page, { headings, env, cwd }) {
  const blocks = fenced(page, 'console').filter(({ heading }) => headings?.includes(heading) ?? true);
  assert.ok(blocks.length >= (headings?.length ?? 1), `${page} lacks commands under ${headings}`);
  const steps = blocks.map(({ code }) => code).join('').split(/^\$ /m).slice(1).map((step) => step.split(/(?<!\\)\n/));
  const script = ["trap 'kill $(jobs -p) 2>/dev/null || :; wait' EXIT", ...steps.map(([command]) => `${command}\nprintf '\\0'`)].join('\n');
  const { error, stdout, stderr } = await new Promise((done) => {
    const options = { cwd, env: { ...process.env, ...env }, timeout: 120_000, maxBuffer: 1 << 26 };
    execFile('bash', ['-euo', 'pipefail', '-c', script], options, (error, stdout, stderr) => done({ error, stdout, stderr })).stdin.end();
  });
  const outputs = stdout.split('\0');
  assert.ok(!error, `${page}: ${steps[outputs.length - 1]?.[0]}\n${outputs.at(-1)}\n${stderr.slice(-3000)}`);
  steps.forEach(([command, ...printed], at) => {
    const pattern = printed.join('\n').trim().replace(/[\\^$.*+?()[\]{}|]/g, '\\$&').replaceAll('…', '[^]*');
    const output = outputs[at].replaceAll('\r', '').trim();
    assert.match(output, new RegExp(`^${pattern}$`), `${page}: ${command} printed\n${output}`);
  });
}
