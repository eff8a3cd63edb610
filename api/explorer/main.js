// Shows the page that the address names, and keeps it up to date.
import { anchorPage } from './anchor.js';
import { anchorsPage } from './anchors.js';
import { blockPage } from './block.js';
import { didPage } from './did.js';
import { didsPage } from './dids.js';
import { h, heading, notice, part, renewal, sentence } from './dom.js';
import { filesPage } from './files.js';
import { link } from './links.js';
import { every, find, get, Refusal } from './node.js';
import { operationsPage } from './operations.js';
import { overview } from './overview.js';
import { patch } from './patch.js';
import { pendingPage } from './pending.js';
import { readQueue } from './queue.js';
import { escaped, listPath, readRoute } from './routes.js';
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
async function feed(_route, signal) {
  const { indexId, seq } = await get('status', signal);
  return [indexId, seq];
}

/** @type {Watch} */
const indexAndQueue = (route, signal) => Promise.all([index(route, signal), readQueue(route.subject, signal)]);

/** A try for a missing file makes no event. @type {Watch} */
const indexAndTries = async (route, signal) => [await index(route, signal), Math.floor(Date.now() / 10_000)];

/** An anchor's list may take a hundred requests, and changes only with its verdict. @type {Watch} */
const verdict = ({ subject }, signal) => find(`anchors/${escaped(subject)}`, signal);

/** Each page, the entry of the header that it is under, and what it depends on. It is drawn again if all of that has
 * changed, which is asked in order.
 * @type {Map<string, [import('./routes.js').Page, string, ...Watch[]]>} */
const PAGES = new Map([
  ['', [overview, '']],
  ['dids', [didsPage, 'dids', feed]],
  ['did', [didPage, 'dids', indexAndQueue]],
  ['operations', [operationsPage, 'operations', feed]],
  ['anchors', [anchorsPage, 'anchors', feed]],
  ['anchor', [anchorPage, 'anchors', indexAndTries, verdict]],
  ['files', [filesPage, 'anchors', indexAndTries]],
  ['block', [blockPage, 'anchors', index]],
  ['pending', [pendingPage, 'pending', indexAndTries]],
  ['writers', [writersPage, 'writers', index]],
  ['writer', [writerPage, 'writers', index]],
  ['terms', [termsPage, 'terms']],
  ['search', [searchPage, 'search']],
]);
/** Their rows would move under the reader, so these only say that they are out of date. */
const STILL = ['dids', 'operations', 'anchors'];
const WITH_SUBJECT = ['did', 'anchor', 'files', 'block', 'writer'];
const REFRESH = 1500;

const main = part('main');
const query = /** @type {HTMLInputElement} */ (part('query'));
let leaving = new AbortController();
/** Says that the page is out of date. It stays in sight, and moves nothing. */
const remark = h('p');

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
  const isNamed = route.subject || !WITH_SUBJECT.includes(route.page);
  const [page, section, ...watches] = (isNamed && PAGES.get(route.page)) || [unknownPage, 'none'];
  /** What the watches gave for the page that is shown, if one is. @type {string[] | undefined} */
  let drawn;
  let turns = 0;
  let running = 0;

  /** @param {import('./dom.js').Child[]} content @param {boolean} isNew */
  function put(content, isNew) {
    if (isNew) main.replaceChildren();
    patch(main, content);
    document.title = route.page ? `${main.querySelector('h1')?.textContent?.slice(0, 70)} · sidelight` : 'sidelight';
  }

  /** @param {string} tone @param {...import('./dom.js').Child} said */
  function say(tone, ...said) {
    remark.className = `remark notice ${tone}`;
    patch(remark, said);
    if (!remark.isConnected) main.append(remark);
  }

  /** @param {boolean} isAsked Whether to draw the page even if nothing has changed. */
  async function draw(isAsked) {
    const turn = ++turns;
    const isLate = () => signal.aborted || turn !== turns;
    /** @type {string[]} */
    const marks = [];
    running += 1;
    try {
      for (const watch of watches) {
        const at = marks.push(JSON.stringify([await watch(route, signal)])) - 1;
        if (isLate()) return;
        if (isAsked || !drawn || marks[at] !== drawn[at]) continue;
        drawn.splice(0, marks.length, ...marks);
        remark.remove();
        return;
      }
      if (drawn && !isAsked && STILL.includes(route.page)) {
        say('info', 'The node’s index has changed since this list was opened.', renewal('Renew the list'));
        return;
      }
      const content = await page(route, signal);
      if (isLate()) return;
      put(content, !drawn);
      drawn = marks;
    } catch (error) {
      if (isLate()) return;
      const isFinal = error instanceof Refusal;
      if (drawn && !isFinal) {
        say('bad', `This page could not be renewed, and may be out of date: ${/** @type {Error} */ (error).message}.`);
        return;
      }
      put([...failure(error), !isFinal && h('p', { class: 'muted' }, 'This page keeps trying.')], turn === 1);
      drawn = isFinal ? marks : undefined;
    } finally {
      running -= 1;
    }
  }

  main.onclick = ({ target }) => {
    if (!(target instanceof HTMLButtonElement && target.matches('.renew'))) return;
    main.focus({ preventScroll: true });
    draw(true);
  };
  main.setAttribute('aria-busy', 'true');
  await draw(true);
  if (signal.aborted) return;
  main.removeAttribute('aria-busy');
  for (const entry of part('sections').children) {
    entry.ariaCurrent = entry.getAttribute('href') === `#/${section}` ? 'true' : null;
  }
  if (moved) main.focus({ preventScroll: true });
  scrollTo(0, history.state?.scrolled ?? 0);
  every(REFRESH, async () => running === 0 && (!drawn || watches.length > 0) && draw(false), signal);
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
showSync().then(() => every(2000, showSync));
show(false);
