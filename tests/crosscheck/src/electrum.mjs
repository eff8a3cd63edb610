// A real ElectrumX in front of the regtest node. It listens on loopback only, dials no one, and has no RPC port.
import { execFileSync } from 'node:child_process';
import { mkdtempSync, readFileSync } from 'node:fs';
import { connect } from 'node:net';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { connect as connectTls } from 'node:tls';
import { coin, hashOf } from './ledger.mjs';
import { freePort, scratch, start, until } from './process.mjs';

const cache = process.env.XDG_CACHE_HOME || join(homedir(), '.cache');
const program = process.env.ELECTRUMX ?? join(cache, 'sidelight/python/bin/electrumx_server');
/** Indexing `full-blocks` is the longest wait. */
const PATIENCE_SECONDS = 600;

/**
 * @typedef {object} Electrum
 * @property {string} url As `bitcoin.electrum` takes it.
 * @property {() => Promise<void>} catchUp Waits until it has indexed the node's tip.
 * @property {() => Promise<unknown>} stop
 */

/**
 * Makes a self-signed certificate, as most public servers have.
 * @param {string} folder
 * @returns {{ SSL_CERTFILE: string, SSL_KEYFILE: string }}
 */
function selfSigned(folder) {
  const [certificate, key] = [join(folder, 'server.pem'), join(folder, 'server.key')];
  execFileSync('openssl', [
    'req', '-x509', '-newkey', 'rsa:2048', '-nodes', '-days', '2', '-subj', '/CN=electrum', '-keyout', key, '-out', certificate,
  ], { stdio: 'pipe' });
  return { SSL_CERTFILE: certificate, SSL_KEYFILE: key };
}

/**
 * Asks for the hash of the server's tip, and closes the connection.
 * @param {import('node:net').Socket} socket
 * @returns {Promise<string | undefined>}
 */
async function tipAt(socket) {
  /** @type {(method: string, params: string[]) => boolean} */
  const send = (method, params) => socket.write(`${JSON.stringify({ jsonrpc: '2.0', id: method, method, params })}\n`);
  socket.setTimeout(10_000, () => socket.destroy(new Error('ElectrumX did not answer')));
  try {
    send('server.version', ['crosscheck', '1.4']);
    for await (const line of createInterface({ input: socket })) {
      const { id, result } = JSON.parse(line);
      if (id !== 'server.version') return hashOf(Buffer.from(result.hex, 'hex')).toString('hex');
      send('blockchain.headers.subscribe', []);
    }
  } finally {
    socket.destroy();
  }
}

/**
 * Starts a server, which opens its port once it has indexed what the node has. Its limits are ElectrumX's defaults.
 * @param {{ url: string, user: string, password: string, call: (method: string) => Promise<unknown> }} ledger
 *   Started with `txindex` and `peers`.
 * @param {{ tls?: boolean }} [options]
 * @returns {Promise<Electrum>}
 */
export async function startElectrum(ledger, { tls = false } = {}) {
  const [folder, host, port] = [mkdtempSync(join(scratch, 'electrum-')), '127.0.0.1', await freePort()];
  const url = `${tls ? 'ssl' : 'tcp'}://${host}:${port}`;
  const child = start(program, [], {
    COIN: coin,
    NET: 'regtest',
    DB_ENGINE: 'leveldb',
    DB_DIRECTORY: folder,
    DAEMON_URL: ledger.url.replace('//', `//${ledger.user}:${ledger.password}@`),
    DAEMON_POLL_INTERVAL_BLOCKS: '100',
    SERVICES: url,
    PEER_DISCOVERY: 'off',
    // Containers often have no other user.
    ALLOW_ROOT: '1',
    ...(tls ? selfSigned(folder) : {}),
  });
  const dial = () => (tls ? connectTls({ host, port, rejectUnauthorized: false }) : connect({ host, port }));

  async function catchUp() {
    const tip = await ledger.call('getbestblockhash');
    const reached = await until(async () => child.outcome !== undefined || (await tipAt(dial())) === tip, PATIENCE_SECONDS, 100);
    if (reached && child.outcome === undefined) return;
    const cause = reached ? `ended early: ${child.outcome}` : `did not reach block ${tip}`;
    throw new Error(`${readFileSync(child.log, 'utf8').slice(-2000)}\nElectrumX ${cause}`);
  }
  return { url, catchUp, stop: () => { child.kill('SIGKILL'); return child.ended; } };
}
