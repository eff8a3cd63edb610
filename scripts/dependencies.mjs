// Checks that the crates depend on each other as docs/architecture.md says, that each uses what it depends on, and
// that everything linked into the binary has a licence that Apache-2.0 code can be shipped with.
import { execFileSync } from 'node:child_process';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';

const ALLOWED = new Set([
  '0BSD', 'Apache-2.0', 'Apache-2.0 WITH LLVM-exception', 'BSD-2-Clause', 'BSD-3-Clause', 'BSL-1.0', 'CC0-1.0',
  'CDLA-Permissive-2.0', 'ISC', 'MIT', 'MIT-0', 'MITNFA', 'Unicode-3.0', 'Unlicense', 'Zlib',
]);

/** @type {(...args: string[]) => string} */
const cargo = (...args) => execFileSync('cargo', [...args, '--locked'], { encoding: 'utf8', maxBuffer: 1 << 26 });

/** @type {(expression: string) => boolean} */
function allowed(expression) {
  const inner = /\(([^()]*)\)/.exec(expression);
  if (inner) return allowed(expression.replace(inner[0], allowed(inner[1]) ? 'MIT' : 'refused'));
  return expression.split(/ OR |\s*\/\s*/).some((choice) => choice.split(' AND ').every((name) => ALLOWED.has(name.trim())));
}

/** @type {(folder: string) => string} */
const source = (folder) => ['src', 'bin', 'tests/suite', 'examples', 'benches', ...(folder === process.cwd() ? [] : ['tests'])]
  .map((part) => join(folder, part)).filter(existsSync)
  .flatMap((part) => readdirSync(part, { recursive: true }).filter((name) => name.endsWith('.rs')).map((name) => readFileSync(join(part, name), 'utf8')))
  .join('\n');

const faults = [];
for (const line of new Set(cargo('tree', '--edges=normal,build', '--prefix=none', '--format={p}|{l}').trim().split('\n'))) {
  const [name, licence] = line.replace(/ \(\*\)$/, '').split('|');
  if (!allowed(licence)) faults.push(`${name} has the licence "${licence}"`);
}

const architecture = readFileSync('docs/architecture.md', 'utf8');
for (const { name, manifest_path: manifest, dependencies } of JSON.parse(cargo('metadata', '--no-deps', '--format-version=1')).packages) {
  const code = source(dirname(manifest));
  for (const dependency of dependencies) {
    if (!new RegExp(`\\b${dependency.name.replaceAll('-', '_')}::`).test(code)) faults.push(`${name} does not use ${dependency.name}`);
  }
  const row = architecture.split('\n').find((line) => line.startsWith(`| \`${name.replace('sidelight-', '')}/\``));
  const used = dependencies.filter((one) => one.path && one.kind === null).map((one) => one.name.replace('sidelight-', '')).sort().join(', ');
  const stated = row?.split('|').at(-2).match(/[a-z]+/g)?.sort().join(', ') ?? '';
  if (name !== 'sidelight' && (!row || stated !== used)) faults.push(`${name} uses [${used}], and docs/architecture.md says [${stated}]`);
}

console.log(faults.join('\n') || 'dependencies and licences are as stated');
process.exitCode = faults.length > 0 ? 1 : 0;
