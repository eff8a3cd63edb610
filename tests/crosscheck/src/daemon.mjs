// Serves a recording's files from Kubo, which listens on loopback only and dials no one.
import { execFileSync, spawnSync } from 'node:child_process';
import { mkdtempSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { CID } from 'multiformats/cid';
import { freePort, scratch, start, until } from './process.mjs';

export { CID };

const RAW = 0x55;
const beside = (path) => fileURLToPath(new URL(`../${path}`, import.meta.url));
const loopback = (port) => `/ip4/127.0.0.1/tcp/${port}`;
export const findKubo = () => ['ipfs', beside('kubo/bin/ipfs')].find((program) => spawnSync(program, ['version']).status === 0);

/** Kubo is online with no peers, so it waits for a missing block as it does on a real network. */
async function startKubo(program, repo, port) {
  const env = { IPFS_PATH: repo, IPFS_TELEMETRY: 'off' };
  execFileSync(program, ['init', '--profile', 'test,autoconf-off'], { env: { ...process.env, ...env }, stdio: 'pipe' });
  const [file, gateway] = [join(repo, 'config'), await freePort()];
  writeFileSync(file, JSON.stringify({
    ...JSON.parse(readFileSync(file, 'utf8')),
    Addresses: { API: loopback(port), Gateway: loopback(gateway), Swarm: [] },
    Routing: { Type: 'none' },
    HTTPRetrieval: { Enabled: false },
  }));
  return { child: start(program, ['daemon'], env), gateway: `http://127.0.0.1:${gateway}` };
}

/** Each step adds the blocks that are no longer withheld. */
export async function startDaemon({ files, steps }) {
  const [repo, port] = [join(mkdtempSync(join(scratch, 'ipfs-')), 'repo'), await freePort()];
  const kubo = findKubo();
  if (!kubo) throw new Error('Kubo is not installed; `crosscheck home --real-ipfs` installs it');
  const { child, gateway } = await startKubo(kubo, repo, port);
  const url = `http://127.0.0.1:${port}`;
  const post = (path, body) => fetch(`${url}/api/v0/${path}`, { method: 'POST', body });
  const version = await until(async () => (await (await post('version')).json()).Version, 90);
  if (!version) throw new Error(`the IPFS daemon did not start:\n${readFileSync(child.log, 'utf8').slice(-2000)}`);

  const waiting = new Map(files);
  async function advance(step) {
    const withheld = new Set(steps.slice(steps.indexOf(step)).flatMap((later) => later.withheld));
    for (const [cid, bytes] of waiting) {
      if (withheld.has(cid)) continue;
      const { code, version, multihash } = CID.parse(cid);
      const form = new FormData();
      form.append('file', new Blob([bytes]));
      const stored = await (await post(`block/put?format=${code === RAW ? 'raw' : 'dag-pb'}&version=${version}`, form)).json();
      // Kubo keys a block by its hash, and chooses the version of the CID that it answers with.
      if (!stored.Key || Buffer.compare(CID.parse(stored.Key).multihash.bytes, multihash.bytes)) {
        throw new Error(`the daemon did not store ${cid}: ${JSON.stringify(stored)}`);
      }
      waiting.delete(cid);
    }
  }
  /** The listing of recursive pins, as text. */
  const pins = async () => (await post('pin/ls?type=recursive')).text();
  return { name: `Kubo ${version}`, url, gateway, advance, pins, stop: () => { child.kill('SIGKILL'); return child.ended; } };
}
