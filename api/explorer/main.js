// Routing, search and the sync state.
import { anchorPage } from './anchor.js';
import { didPage } from './did.js';
import { didPath, h, notice, number } from './dom.js';
import { every, get } from './node.js';
import { overview } from './overview.js';

/** @type {(id: string) => HTMLElement} */
const part = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
const [main, sync, notices] = ['main', 'sync', 'notices'].map(part);
const query = /** @type {HTMLInputElement} */ (part('query'));
let leaving = new AbortController();
let method = 'ion';

/** @param {boolean} moved Whether the visitor has come from another page, and so should be taken to this one's top. */
async function show(moved) {
  leaving.abort();
  leaving = new AbortController();
  const { signal } = leaving;
  let content;
  try {
    const [page, subject, version] = location.hash.split('/').slice(1).map(decodeURIComponent);
    document.title = subject ? `${subject.slice(0, 60)} · sidelight` : 'sidelight';
    if (page === 'did') content = await didPage(signal, subject, version);
    else if (page === 'anchor') content = await anchorPage(signal, subject);
    else content = await overview(signal);
  } catch (error) {
    content = [h('h1', {}, 'Nothing to show'), notice('bad', /** @type {Error} */ (error).message), h('a', { href: '#/' }, 'Back to the network')];
  }
  if (signal.aborted) return;
  main.replaceChildren(...content);
  if (moved) {
    main.focus({ preventScroll: true });
    scrollTo(0, 0);
  }
}

async function showSync() {
  const status = await get('status').catch(() => undefined);
  const height = number(status?.tip?.height ?? 0);
  let [tone, words] = ['bad', 'The node does not answer'];
  if (status?.synced && status.current) [tone, words] = ['good', `Synced · ${status.network} block ${height}`];
  else if (status?.waiting) [tone, words] = ['warn', `Waiting at block ${height}`];
  else if (status) [tone, words] = ['warn', `Syncing · block ${height} of ${number(status.nodeHeight ?? 0)}`];
  method = status?.method ?? method;
  sync.className = `sync ${tone}`;
  if (sync.textContent !== words) sync.textContent = words;
  /** @type {string[]} */
  const concerns = [
    ...(status?.stale ? [`What this node shows may be out of date: ${status.stale.message}.`] : []),
    ...(status?.warnings ?? []).map((/** @type {string} */ warning) => `Warning: ${warning}.`),
  ];
  if (notices.textContent !== concerns.join('')) notices.replaceChildren(...concerns.map((concern) => notice('warn', concern)));
}

part('search').addEventListener('submit', (event) => {
  event.preventDefault();
  const asked = query.value.replace(/^[\s"'`“”‘’<]+|[\s"'`“”‘’>]+$/g, '');
  if (asked === '') return;
  const did = asked.startsWith('did:') ? asked.replace(/[?#].*/, '') : `did:${method}:${asked}`;
  const path = /^([0-9a-f]{64}|\d+)$/i.test(asked) ? `#/anchor/${asked}` : didPath(did);
  if (location.hash === path) show(true);
  else location.hash = path;
});
part('skip').addEventListener('click', () => main.focus());
addEventListener('keydown', (event) => {
  if (event.key !== '/' || event.target === query || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  query.focus();
  query.select();
});
addEventListener('hashchange', () => show(true));
every(2000, showSync);
showSync();
show(false);
