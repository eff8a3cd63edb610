// A machine as an operator has it: Bitcoin Core as a service of its own user, a source of files, and ION.
import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { createHmac } from 'node:crypto';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { resolve } from 'node:path';

assert.ok(process.env.IS_ISOLATED, 'these tests change the system, so only tests/operator/run may start them');
export const root = resolve(import.meta.dirname, '../..');

/** Runs a line of shell, and gives its exit status and all that it printed. */
export const attempt = (line, options = {}) => new Promise((done) => {
  const finish = (error, stdout, stderr) => done({ ok: !error, text: stdout + stderr });
  execFile('bash', ['-euo', 'pipefail', '-c', line], { timeout: 400_000, ...options }, finish).stdin.end();
});

export async function shell(line, options) {
  const { ok, text } = await attempt(line, options);
  assert.ok(ok, `${line}\n${text}`);
  return text;
}

const home = (await shell(`${root}/tests/crosscheck/crosscheck home 2>/dev/null`)).trim();
const [{ Scenario }, { own, program, relink }, { startStandIn }, { syncReference }, processes] =
  await Promise.all(['scenario', 'ledger', 'ipfs', 'reference', 'process'].map((name) => import(`${home}/src/${name}.mjs`)));
export const { scratch, start } = processes;

export async function until(what, probe) {
  assert.ok(await processes.until(async () => probe(), 90), `gave up waiting for ${what}`);
}

const scenario = new Scenario();
scenario.start();
const dids = ['kept', 'updated', 'deactivated'].map((name) => scenario.did(name));
await scenario.anchor(dids.map((did) => did.create()));
scenario.mine();
await scenario.anchor([dids[1].update(scenario.addService('shop')), dids[2].deactivate()]);
scenario.mine();
export const { network } = scenario;
export const did = dids[1].id;
export const ipfs = await startStandIn(scenario.blocks);

export const core = { folder: '/var/lib/bitcoind/regtest', url: 'http://127.0.0.1:18443', peer: '127.0.0.1:18444', user: 'tests', password: 'secret' };

export async function call(method, ...params) {
  const headers = { authorization: `Basic ${btoa(`${core.user}:${core.password}`)}` };
  const { result, error } = await (await fetch(core.url, { method: 'POST', headers, body: JSON.stringify({ method, params }) })).json();
  assert.ok(!error, error?.message);
  return result;
}

/** Starts Core with no data, so that it makes every file anew. Its folder stays. */
export async function resyncCore() {
  await shell(`systemctl stop bitcoind; rm -rf ${core.folder}/{chainstate,indexes,blocks/*}; systemctl start bitcoind`);
  for (const block of scenario.chain.blocks) await call('submitblock', relink(block).toString('hex'));
  await call('syncwithvalidationinterfacequeue');
}

export async function installCore() {
  const hash = createHmac('sha256', 'salt').update(core.password).digest('hex');
  await shell(`useradd --system --user-group bitcoin; install -d -o bitcoin -g bitcoin -m 711 /var/lib/bitcoind; mkdir /etc/bitcoin
    install "$(command -v ${program})" /usr/bin/test-bitcoind`);
  writeFileSync('/etc/bitcoin/bitcoin.conf', `rest=1\ntxindex=1\nrpcauth=${core.user}:salt$${hash}\n`);
  const flags = [
    '-regtest', '-conf=/etc/bitcoin/bitcoin.conf', '-datadir=/var/lib/bitcoind', ...own, '-disablewallet', '-maxtipage=2000000000',
    '-rpcport=18443', '-connect=0', '-dnsseed=0', '-listen=1', `-bind=${core.peer}`, '-listenonion=0',
  ];
  const isUp = `curl -sf -u ${core.user}:${core.password} -d '{"method":"getblockcount"}' ${core.url}`;
  writeFileSync('/etc/systemd/system/bitcoind.service',
    `User=bitcoin\nGroup=bitcoin\nUMask=0077\nExecStart=/usr/bin/env HOME=/var/lib/bitcoind /usr/bin/test-bitcoind ${flags.join(' ')}\nExecStartPost=until ${isUp}; do sleep 0.1; done\n`);
  await resyncCore();
}

/** ION's own resolver, synced from this Core. */
export async function startIon(port) {
  const ion = await syncReference(network, { ...core, call }, ipfs.url);
  const server = createServer(async (request, response) => {
    const { status, body } = await ion.resolve(request.url.replace('/identifiers/', ''));
    response.writeHead(status, { 'content-type': 'application/json' }).end(JSON.stringify(body));
  });
  await once(server.listen(port, '127.0.0.1').unref(), 'listening');
}
