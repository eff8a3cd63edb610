// Three nats-server processes on loopback.
import { mkdtempSync, readFileSync } from 'node:fs';
import { freePort, scratch, start, stop, until } from './tools.mjs';

/** @returns {Promise<{ url: string, stop: () => Promise<unknown> }>} */
export async function cluster() {
  const ports = [];
  for (let i = 0; i < 3; i++) ports.push([await freePort(), await freePort()]);
  const urls = (at) => ports.map((pair) => `nats://127.0.0.1:${pair[at]}`);
  const servers = ports.map(([port], at) => start(process.env.NATS_SERVER, [
    '-a', '127.0.0.1', '-p', port, '-n', `n${at}`, '-js', '-sd', mkdtempSync(`${scratch}/nats-`),
    '--cluster_name', 'bench', '--cluster', urls(1)[at], '--routes', urls(1).join(','),
  ]));
  await until(async () => servers.some((server) => readFileSync(server.log, 'utf8').includes('metadata leader')), 60);
  return { url: urls(0).join(','), stop: () => Promise.all(servers.map(stop)) };
}
