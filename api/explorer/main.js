// Shows the page that the address names, and keeps it up to date.
import { anchorPage } from './anchor.js';
import { anchorsPage } from './anchors.js';
import { blockPage } from './block.js';
import { didPage } from './did.js';
import { didsPage } from './dids.js';
import { h, heading, notice, part, sentence } from './dom.js';
import { filesPage } from './files.js';
import { link } from './links.js';
import { every, get, Refusal } from './node.js';
import { operationsPage } from './operations.js';
import { overview } from './overview.js';
import { patch } from './patch.js';
import { pendingPage } from './pending.js';
import { readQueue } from './queue.js';
import { listPath, readRoute } from './routes.js';
import { searchPage } from './search.js';
import { showSync } from './sync.js';
import { termsPage } from './terms.js';
import { writerPage, writersPage } from './writers.js';

/** A page is drawn again when this gives something new.
 * @typedef {(route: import('./routes.js').Route, signal: AbortSignal) => Promise<unknown>} Watch */

/** @type {Watch} */
async function index(_route, signal) {
  const { indexId, seq, tip, stale, pending } = await get('status', signal);
  return [indexId, seq, tip?.hash, stale?.code, pending];
}

/** @type {Watch} */
const indexAndQueue = (route, signal) => Promise.all([index(route, signal), readQueue(route.subject, signal)]);

/** A try for a missing file makes no event. @type {Watch} */
const indexAndTries = async (route, signal) => [await index(route, signal), Math.floor(Date.now() / 10_000)];

/** Each page, the entry of the header that it is under, and what it depends on.
 * @type {Map<string, [import('./routes.js').Page, string, Watch?]>} */
const PAGES = new Map([
  ['', [overview, '']],
  ['dids', [didsPage, 'dids']],
  ['did', [didPage, 'dids', indexAndQueue]],
  ['operations', [operationsPage, 'operations']],
  ['anchors', [anchorsPage, 'anchors']],
  ['anchor', [anchorPage, 'anchors', indexAndTries]],
  ['files', [filesPage, 'anchors', indexAndTries]],
  ['block', [blockPage, 'anchors', index]],
  ['pending', [pendingPage, 'pending', indexAndTries]],
  ['writers', [writersPage, 'writers', index]],
  ['writer', [writerPage, 'writers', index]],
  ['terms', [termsPage, 'terms']],
  ['search', [searchPage, 'search']],
]);
const REFRESH = 1500;

const main = part('main');
const query = /** @type {HTMLInputElement} */ (part('query'));
let leaving = new AbortController();

/** @type {(error: any) => HTMLElement[]} */
const failure = ({ message }) =>
  [heading('Nothing to show'), notice('bad', sentence(message)), h('p', {}, link('#/', 'Back to the network'))];

/** @type {import('./routes.js').Page} */
const unknownPage = async () => failure({ message: 'the explorer has no such page' });

/** @param {boolean} moved Whether the visitor has come from another page, and so should be taken to this one. */
async function show(moved) {
  leaving.abort();
  leaving = new AbortController();
  const { signal } = leaving;
  const route = readRoute(location.hash);
  const [page, section, watch] = PAGES.get(route.page) ?? [unknownPage, 'none'];
  /** @type {string | undefined} */
  let drawn;

  /** The page, or nothing if it would be the same. */
  async function draw() {
    const mark = JSON.stringify([await watch?.(route, signal)]);
    if (mark === drawn) return undefined;
    drawn = undefined;
    const content = await page(route, signal);
    drawn = mark;
    return content;
  }

  async function refresh() {
    // While the node is silent the page stays, under the notice that says so.
    const content = await draw().catch((error) => (error instanceof Refusal ? failure(error) : undefined));
    if (content && !signal.aborted) patch(main, content);
  }

  main.setAttribute('aria-busy', 'true');
  const content = await draw().catch(failure);
  if (signal.aborted) return;
  main.replaceChildren(...(content ?? []).flatMap((child) => child || []));
  main.removeAttribute('aria-busy');
  document.title = route.page ? `${main.querySelector('h1')?.textContent?.slice(0, 70)} · sidelight` : 'sidelight';
  for (const entry of part('sections').children) {
    entry.ariaCurrent = entry.getAttribute('href') === `#/${section}` ? 'true' : null;
  }
  if (moved) main.focus({ preventScroll: true });
  scrollTo(0, history.state?.scrolled ?? 0);
  if (watch) every(REFRESH, refresh, signal);
}

part('search').addEventListener('submit', (event) => {
  event.preventDefault();
  if (query.value.trim() === '') return;
  const path = listPath('search', { q: query.value.trim() });
  if (location.hash === path) show(true);
  else location.hash = path;
});
part('skip').addEventListener('click', () => main.focus());
addEventListener('keydown', (event) => {
  if (event.key !== '/' || event.target instanceof HTMLInputElement || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  query.focus();
  query.select();
});
// The browser would restore the position before the page is there.
history.scrollRestoration = 'manual';
addEventListener('click', ({ target }) => {
  if (target instanceof Element && target.closest('a')) history.replaceState({ scrolled: scrollY }, '');
});
addEventListener('hashchange', () => show(true));
every(2000, showSync);
showSync();
show(false);
