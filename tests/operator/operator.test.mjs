// Installs the package, and takes it through the manual as its own user, against a real regtest node.
// Each test goes on from where the last left the machine.
import assert from 'node:assert/strict';
import { appendFileSync, existsSync, mkdirSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { after, test } from 'node:test';
import { fenced, play } from '../clients/play.mjs';
import { attempt, call, core, did, installCore, ipfs, network, resyncCore, root, scratch, shell, start, startIon, until } from './machine.mjs';

const CONFIG = '/etc/sidelight/sidelight.toml';
const cwd = join(scratch, 'operator');
mkdirSync(cwd);
after(ipfs.stop);

let hasFailed = false;
/** A test that is skipped once an earlier one has failed. */
const step = (name, run) => test(name, async (context) => {
  if (hasFailed) return context.skip();
  hasFailed = true;
  await run();
  hasFailed = false;
});

const played = new Set();
async function follow(page, headings, env = {}) {
  await play(page, { headings, cwd, env: { HOME: cwd, CORE: core.folder, DID: did, NODE: 'http://127.0.0.1:3000', ...env } });
  for (const { heading } of fenced(page, 'console')) if (headings?.includes(heading) ?? true) played.add(`${page}: ${heading}`);
}

const addSettings = (section, lines) => writeFileSync(CONFIG, readFileSync(CONFIG, 'utf8').replace(`\n[${section}]\n`, (head) => `${head}${lines}\n`));
const status = async () => (await fetch('http://127.0.0.1:3000/status')).json();
const current = () => until('the service to be current', async () => { const now = await status(); return now.current && now.synced && now.tip.height === await call('getblockcount'); });
const mine = async (count, to = 'raw(51)') => { await call('generatetodescriptor', count, to); await current(); };
const strangersFiles = () => shell('find /var/lib/sidelight ! -user sidelight');
const asVisitor = (line) => attempt(`setpriv --reuid=visitor --regid=visitor --init-groups env -C / HOME=/var/visitor ${line}`);
/** What a second node on this machine needs, which the guides leave to its operator. */
const secondNode = {
  SIDELIGHT_NETWORK: 'regtest',
  ...Object.fromEntries(Object.entries(network).map(([name, value]) => [`SIDELIGHT_NETWORK_${name.toUpperCase()}`, String(value)])),
};

step('the package passes lintian, installs, and its manual has no dead link', async () => {
  await shell(`DPKG_DEB_COMPRESSOR_TYPE=gzip DPKG_DEB_COMPRESSOR_LEVEL=1 ${root}/scripts/package ${process.env.BINARY} ${cwd}/dist`);
  await shell(`lintian --allow-root --fail-on error ${cwd}/dist/*.deb`);
  // Images for containers leave documentation out.
  await shell('rm -f /etc/dpkg/dpkg.cfg.d/*');
  await follow('docs/install.md', ['The Debian package']);
  const doc = '/usr/share/doc/sidelight';
  const pages = readdirSync(doc, { recursive: true }).filter((name) => name.endsWith('.md'));
  assert.deepEqual(readdirSync(`${root}/docs`).filter((name) => !existsSync(`${doc}/docs/${name}`)), []);
  const anchors = (file) => [...readFileSync(file, 'utf8').matchAll(/^#+ (.*)/gm)].map(([, title]) => title.toLowerCase().replace(/[^\w -]/g, '').replaceAll(' ', '-'));
  const dead = pages.flatMap((page) => [...readFileSync(join(doc, page), 'utf8').matchAll(/\]\((?!\w+:\/\/)([^)#]*)#?([^)]*)\)/g)].filter(([, path, anchor]) => {
    const target = path ? join(doc, dirname(page), path) : join(doc, page);
    return !existsSync(target) || (anchor && !anchors(target).includes(anchor));
  }).map(([link]) => `${page} ${link}`));
  assert.deepEqual(dead, []);
});

step("the README's demo", async () => {
  const demo = start('sidelight', ['demo']);
  await until('the demo', () => readFileSync(demo.log, 'utf8').includes('Open the explorer'));
  await follow('README.md');
  demo.kill();
  await demo.ended;
});

step("Core's private cookie and block files get advice that works through its restarts", async () => {
  await installCore();
  addSettings('network', Object.entries({ preset: 'regtest', ...network }).map(([name, value]) => `${name} = ${JSON.stringify(value)}`).join('\n'));
  addSettings('ipfs', `api = "${ipfs.url}"`);
  await shell(`chmod 711 ${core.folder}`);
  assert.match((await attempt(`sudo sidelight doctor --set bitcoin.cookie_file=${core.folder}/.cookie`)).text, /as sidelight[^]*rpccookieperms=group/);

  await follow('docs/bitcoin-core.md', ['A password']);
  const [{ code }] = fenced('docs/bitcoin-core.md', 'toml');
  addSettings('bitcoin', code.replace('[bitcoin]', '').replace('/var/lib/bitcoind', core.folder));
  await shell(`chmod -R a+rX ${core.folder}/blocks`);
  await resyncCore();
  assert.match((await attempt('sudo sidelight doctor')).text, /FAULT block files[^]*setfacl/);
  await shell(`chmod 700 ${core.folder} ${core.folder}/blocks`);
  await follow('docs/bitcoin-core.md', ['Block files']);
  await resyncCore();
  assert.match(await shell('sudo sidelight doctor'), /by the undo files/);
});

step('the service starts, and commands find its settings', async () => {
  await follow('docs/install.md', ['Check, then start']);
  await shell('systemctl restart bitcoind');
  await mine(1);
  assert.match(await shell('sudo sidelight doctor'), /the running node serves[^]*No faults/);
  await follow('docs/configuration.md');
  await follow('docs/monitoring.md');
});

step("another user is told of the package's settings, and keeps a data folder of their own", async () => {
  await shell('useradd --system --user-group visitor; install -d -o visitor /var/visitor');
  const { text } = await asVisitor('sidelight status');
  assert.match(text, /sidelight.toml has this machine's settings.*sudo/);
  assert.doesNotMatch(text, /sidelight sync/);
  await shell('usermod -aG sidelight visitor');
  assert.match((await asVisitor('sidelight status')).text, /running, synced[^]*\/var\/lib\/sidelight/);
  const folderOf = async (flags) => JSON.parse((await asVisitor(`sidelight config show --json ${flags} 2>/dev/null`)).text).settings.data_dir.value;
  assert.equal(await folderOf('--network testnet4'), '/var/visitor/.local/share/sidelight/testnet4');
  // With nothing at the default addresses, this only makes the folder.
  await asVisitor('timeout 3 sidelight sync --config /dev/null');
  assert.equal(await folderOf(''), '/var/visitor/.local/share/sidelight/mainnet');
  assert.match((await asVisitor('sidelight status')).text, /warning: .*sidelight.toml is not used/);
});

step('colours are for a terminal, unless NO_COLOR is set', async () => {
  const line = `script -qec 'timeout 3 sidelight sync --config /dev/null --data-dir ${scratch}/colours' /dev/null`;
  assert.ok((await attempt(line)).text.includes('\x1b[33m WARN'));
  const { text } = await attempt(`NO_COLOR=1 ${line}`);
  assert.ok(text.includes('Z  WARN') && !text.includes('\x1b[33m'), text);
});

step("ION's settings are converted, and its answers compared", async () => {
  await startIon(3010);
  const files = {
    'core-config.json': { didMethodName: 'ion', port: 3010, ipfsHttpApiEndpointUri: ipfs.url },
    'bitcoin-config.json': { bitcoinPeerUri: core.url, bitcoinRpcUsername: core.user, bitcoinRpcPassword: core.password, genesisBlockNumber: network.genesis_height },
    'bitcoin-versioning.json': [{ startingBlockchainTime: network.genesis_height, version: '1.0', protocolParameters: {
      initialNormalizedFeeInSatoshis: network.initial_fee, feeLookBackWindowInBlocks: network.fee_window,
      feeMaxFluctuationMultiplierPerBlock: network.fee_max_change, valueTimeLockDurationInBlocks: network.lock_duration,
    } }],
  };
  for (const [name, content] of Object.entries(files)) writeFileSync(join(cwd, name), JSON.stringify(content));
  await shell(`systemctl stop sidelight; cp -p ${CONFIG} ${scratch}/kept.toml`);
  await follow('docs/from-ion.md', undefined, { ION: 'http://127.0.0.1:3010' });
  assert.match(readFileSync(CONFIG, 'utf8'), /data_dir = "\/var\/lib\/sidelight"[^]*max_staleness = "1h"/);
  await shell(`cp -p ${scratch}/kept.toml ${CONFIG}; systemctl start sidelight`);
});

step("a writer's key that root makes or checks stays the service's", async () => {
  appendFileSync(CONFIG, fenced('docs/writing.md', 'toml')[0].code);
  await follow('docs/writing.md', ['Run a writer']);
  const key = '/var/lib/sidelight/writer.key';
  assert.equal(await strangersFiles(), '');
  for (const [mode, finding] of [[0o640, /ok +writer/], [0o644, /WARN +writer +every user/]]) {
    await shell(`chown root:sidelight ${key}; chmod ${mode.toString(8)} ${key}; systemctl restart sidelight`);
    assert.match((await attempt('sudo sidelight doctor')).text, finding);
    assert.equal(statSync(key).mode & 0o777, mode);
  }
  await shell(`chown sidelight ${key}; chmod 600 ${key}`);

  const address = (await shell('sudo sidelight writer address')).trim();
  await mine(2, `addr(${address})`);
  await mine(100);
  await follow('docs/writing.md', ['Locking coins']);
  await mine(network.lock_duration + 1);
  const [{ id }] = JSON.parse(await shell('sudo sidelight writer status --json')).locks;
  await follow('docs/writing.md', ['Taking coins out'], { LOCK: id, ADDRESS: (await shell('sidelight writer keygen payee.key 2>/dev/null', { cwd })).trim() });
  await mine(1);
  assert.equal(await strangersFiles(), '');
});

step('backing up, restoring and reindexing as root leave the service and its key as they were', async () => {
  const kept = () => shell('cat /var/lib/sidelight/{writer.key,locks.txt}');
  const before = await kept();
  await follow('docs/operating.md', ['Back up', 'Restore', 'Rebuild the index']);
  await current();
  assert.deepEqual([await strangersFiles(), await kept(), (await status()).dids], ['', before, 3]);
});

step("root's umask and a volume that belongs to root lock nobody out", async () => {
  await shell(`systemctl stop sidelight; chown root /var/lib/sidelight; chmod 2770 /var/lib/sidelight; cp ${CONFIG} other.toml
    umask 077; sudo sidelight reindex --config other.toml; systemctl start sidelight`, { cwd });
  assert.match((await asVisitor(`sidelight status --config ${CONFIG}`)).text, /running/);
  await shell('chown sidelight /var/lib/sidelight; chmod u=rwx,g=rx,g-s /var/lib/sidelight');
  assert.equal(await strangersFiles(), '');
});

step('an index that belongs to root is a fault, for doctor and for the service', async () => {
  for (const folder of ['/var/lib/sidelight/index', '/var/lib/sidelight']) {
    await shell(`systemctl stop sidelight; chown -R root:root ${folder}`);
    assert.match((await attempt('systemctl start sidelight')).text, /belongs to root.*chown -R/);
    const [, fix] = /FAULT data .*belongs to root[^]*?`(sudo chown[^`]*)`/.exec((await attempt('sudo sidelight doctor')).text);
    await shell(`${fix}; systemctl start sidelight`);
  }
  await current();
});

step('the proxy for TLS passes answers and the live feed on, and keeps the metrics in', async () => {
  const [{ code }] = fenced('docs/operating.md', 'nginx');
  await shell(`mkdir -p /var/lib/nginx /var/log/nginx /etc/ssl/ion.example; cd /etc/ssl/ion.example
    openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=ion.example -keyout privkey.pem -out fullchain.pem`);
  writeFileSync(`${scratch}/nginx.conf`, `daemon off; events {} http { ${code} }`);
  const nginx = start('nginx', ['-c', `${scratch}/nginx.conf`]);
  const get = (path, flags = '') => attempt(`curl -sS -m 3 ${flags} --cacert /etc/ssl/ion.example/fullchain.pem --resolve ion.example:443:127.0.0.1 'https://ion.example${path}'`);
  await until('nginx', async () => (await get('/health')).ok);
  assert.equal(JSON.parse((await get(`/identifiers/${did}`)).text).didDocument.id, did);
  assert.match((await get('/events', "-N -H 'Accept: text/event-stream'")).text, /"change":"created"/);
  for (const path of ['/metrics', '//metrics/']) assert.match((await get(path)).text, /404 Not Found/);
  nginx.kill();
});

step('the guides to archives, analytics, following, peers and scaling', async () => {
  await follow('docs/analytics.md');
  await follow('docs/following.md', undefined, secondNode);
  await follow('docs/archives.md', ['Archives'], secondNode);
  await follow('docs/archives.md', ['Proofs', 'Files that no anchor uses']);

  const { anchor, txid } = (await (await fetch('http://127.0.0.1:3000/anchors')).json()).items[0];
  await shell(`mkdir found; curl -sf 'http://127.0.0.1:3000/ipfs/${anchor.split('.')[1]}?format=raw' > found/block`, { cwd });
  await follow('docs/archives.md', ['Lost files']);

  const onPeers = { ...secondNode, SIDELIGHT_BITCOIN_PEERS: core.peer, SIDELIGHT_IPFS_API: ipfs.url, SIDELIGHT_DATA_DIR: `${cwd}/on-peers`, SIDELIGHT_LISTEN: '3002' };
  await follow('docs/peers.md', ['Running with no Bitcoin Core'], onPeers);
  const parent = JSON.parse(await shell('sidelight status --json', { env: { ...process.env, ...onPeers } })).missingParents[0]?.txid ?? txid;
  writeFileSync('/usr/bin/bitcoin-cli', `#!/bin/sh\ncurl -s -u ${core.user}:${core.password} -d "{\\"method\\":\\"$1\\",\\"params\\":[\\"$2\\"]}" ${core.url} | jq -r .result\n`, { mode: 0o755 });
  await follow('docs/peers.md', ['When a parent does not come'], { ...onPeers, TXID: parent });

  const nats = start(process.env.NATS_SERVER, ['-a', '127.0.0.1', '-js', '-sd', `${scratch}/nats`, '--user', 'me', '--pass', 'secret']);
  writeFileSync('/etc/sidelight/nats-password', 'secret\n');
  appendFileSync(CONFIG, '[nats]\nurl = "127.0.0.1:4222"\nuser = "me"\npassword_file = "nats-password"\n');
  await shell('systemctl restart sidelight');
  await follow('docs/scaling.md', undefined, { NATS: 'nats://me:secret@127.0.0.1:4222' });
  nats.kill();
});

step("every guide's settings load, and every guide's commands have run", async () => {
  const pages = ['README.md', ...readdirSync(`${root}/docs`).filter((name) => name.endsWith('.md')).map((name) => `docs/${name}`)];
  for (const { code } of pages.flatMap((page) => fenced(page, 'toml'))) {
    writeFileSync(`${scratch}/example.toml`, code);
    await shell(`sidelight config show --config ${scratch}/example.toml`);
  }
  const blocksIn = (language) => pages.flatMap((page) => fenced(page, language).map(({ heading }) => `${page}: ${heading}`));
  const byClients = /^docs\/(resolution|dids|consortiums)\.md|^docs\/writing\.md: A DID's life/;
  assert.deepEqual(blocksIn('console').filter((place) => !played.has(place) && !byClients.test(place)), []);
  assert.deepEqual([...blocksIn('sh'), ...blocksIn('bash'), ...blocksIn('')], ['README.md: sidelight']);
});

step('removing the package keeps the data', async () => {
  await shell('systemctl stop sidelight; dpkg --purge sidelight');
  assert.deepEqual([CONFIG, '/var/lib/sidelight/writer.key'].map(existsSync), [false, true]);
});
