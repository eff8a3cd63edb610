// What the benchmarks share: processes, load, and the table's rows.
import { execFile, execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { createInterface } from 'node:readline';
import { promisify } from 'node:util';

export const root = resolve(import.meta.dirname, '..');
export const binary = resolve(process.env.BINARY);
export const crosscheck = `${root}/tests/crosscheck/crosscheck`;
const home = execFileSync(crosscheck, ['home'], { encoding: 'utf8' }).trim();
export const { freePort, scratch, start, until } = await import(`${home}/src/process.mjs`);

/** @type {(command: string, args: string[]) => Promise<string>} */
export const output = async (command, args) => (await promisify(execFile)(command, args)).stdout;
/** @type {(values: number[]) => number} */
export const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];
/** @type {(value: number) => string} */
export const whole = (value) => Math.round(value).toLocaleString('en');
export const seconds = () => performance.now() / 1000;
/** @type {(child: import('node:child_process').ChildProcess & { ended: Promise<unknown> }) => Promise<unknown>} */
export const stop = (child) => { child.kill('SIGTERM'); return child.ended; };

/** Prints a row of the table. `met` says whether it meets its target. */
export const row = (work, measured, target = '', met = undefined) =>
  console.log(`| ${work} | ${measured} | ${target} | ${{ true: 'yes', false: 'NO' }[met] ?? ''} |`);

/** The run with the median `ratio`, so that a ratio follows from the times beside it; or else each figure's median. */
export async function thrice(measure) {
  const results = [];
  for (let i = 0; i < Number(process.env.RUNS ?? 3); i++) results.push(await measure());
  if ('ratio' in results[0]) return results.toSorted((a, b) => a.ratio - b.ratio)[results.length >> 1];
  return Object.fromEntries(Object.keys(results[0]).map((name) => [name, median(results.map((result) => result[name]))]));
}

/** Requests a second under `wrk -t1 -c8`, over these paths in random order. */
export async function rate(url, paths, duration = 5) {
  const folder = mkdtempSync(`${scratch}/wrk-`);
  writeFileSync(`${folder}/paths`, `${paths.join('\n')}\n`);
  writeFileSync(`${folder}/script.lua`, `
    local requests = {}
    init = function() for path in io.lines("${folder}/paths") do requests[#requests + 1] = wrk.format("GET", path) end end
    request = function() return requests[math.random(#requests)] end`);
  const report = await output('wrk', ['-t1', '-c8', `-d${duration}s`, '--timeout', '60s', '-s', `${folder}/script.lua`, url]);
  // A deactivated DID answers 410, and one in a hundred or so is.
  const [failed, total] = [/Non-2xx or 3xx responses: (\d+)/, /(\d+) requests in/].map((pattern) => Number(pattern.exec(report)?.[1] ?? 0));
  if (failed > total * 0.05) throw new Error(`too many requests failed:\n${report}`);
  return Number(/Requests\/sec:\s*([\d.]+)/.exec(report)[1]);
}

/**
 * The seconds that curl needs for these URLs, four at a time.
 * @param {string[]} urls
 * @returns {Promise<number>}
 */
export async function download(urls) {
  const from = seconds();
  const lanes = [0, 1, 2, 3].map((lane) => urls.filter((_, at) => at % 4 === lane)).filter((own) => own.length > 0);
  await Promise.all(lanes.map((own) => output('curl', ['-sf', ...own.flatMap((url) => ['-o', '/dev/null', url])])));
  return seconds() - from;
}

export const resolutions = (dids) => dids.map((did) => `/identifiers/${did}`);
/** @type {(paths: string[]) => string[]} A node caches no answer to a request with a query. */
export const uncached = (paths) => paths.map((path) => `${path}?fresh`);

/** The Rust helper, serving an empty simulated network. */
export async function simulate() {
  const child = spawn(`${dirname(binary)}/sidelight-benches`, { stdio: ['pipe', 'pipe', 'inherit'] });
  const lines = createInterface(child.stdout)[Symbol.asyncIterator]();
  const next = async () => JSON.parse((await lines.next()).value);
  return {
    settings: { ...(await next()), data_dir: mkdtempSync(`${scratch}/data-`) },
    ask: (command) => { child.stdin.write(`${command}\n`); return next(); },
    end: () => { child.stdin.end(); return once(child, 'exit'); },
  };
}

/** Starts the binary with these settings and the defaults for the rest. */
export async function launch(args, settings = {}) {
  const listen = `127.0.0.1:${await freePort()}`;
  const child = start(binary, [...args, '--listen', listen, ...Object.entries(settings).flatMap((pair) => ['--set', pair.join('=')])]);
  const url = `http://${listen}`;
  const status = async () => (await fetch(`${url}/status`)).json();
  /** Calls `observe` with each status until `holds`. */
  async function wait(holds, observe = () => {}) {
    const reached = await until(async () => { const now = await status(); observe(now); return holds(now) || child.outcome !== undefined; }, 3600, 25);
    if (!reached || child.outcome !== undefined) throw new Error(readFileSync(child.log, 'utf8').slice(-2000));
  }
  await wait(() => true);
  const proc = (file) => readFileSync(`/proc/${child.pid}/${file}`, 'utf8');
  return {
    url,
    status,
    wait,
    reach: ({ hash }, observe) => wait((now) => now.synced && now.tip.hash === hash, observe),
    peakMemory: () => Number(/VmHWM:\s*(\d+)/.exec(proc('status'))[1]) / 1024,
    /** Processor time so far, in seconds. */
    work: () => proc('stat').split(' ').slice(13, 15).reduce((sum, ticks) => sum + ticks / 100, 0),
    /** Each live thread's processor seconds, to the nanosecond. */
    workByThread: () => new Map(readdirSync(`/proc/${child.pid}/task`).map((id) => [id, Number.parseInt(proc(`task/${id}/schedstat`)) / 1e9])),
    stop: () => stop(child),
  };
}
