// The live list of events.
import { badge, card, count, h, muted } from './dom.js';
import { anchorLink, blockLink, didLink } from './links.js';
import { get } from './node.js';

const SHOWN = 12;
/** A sync makes events far faster than anyone reads, so the list jumps ahead once it is this far behind. */
const JUMP = 500;

/**
 * @param {any} event
 * @returns {HTMLElement}
 */
function row(event) {
  const block = muted(blockLink(event.height));
  if (event.type === 'did') return h('li', {}, badge(event.change), didLink(event.did), block);
  if (event.type === 'fork') {
    return h('li', {}, badge('fork'), h('span', {}, `${count(event.depth, 'block')} unwound`), block);
  }
  const { create, update, recover, deactivate } = event.counts;
  const detail = event.reason ?? count(create + update + recover + deactivate, 'operation');
  const anchor = event.outcome === 'removed' ? `anchor ${event.number}` : anchorLink(event.number);
  return h('li', {}, badge(event.outcome), h('span', { title: detail }, anchor, ' ', muted(detail)), block);
}

/**
 * The cursor of an event, or the empty one for the start of the feed.
 * @param {number} seq
 * @param {AbortSignal} signal
 * @returns {Promise<string>}
 */
async function cursorAt(seq, signal) {
  if (seq < 1) return '';
  return (await get(`events?after=${seq - 1}&limit=1`, signal)).cursor;
}

/**
 * @param {number} last The feed's last event.
 * @param {AbortSignal} signal
 * @returns {HTMLElement}
 */
export function liveEvents(last, signal) {
  const list = h('ol', { class: 'lines events' });
  const empty = muted('Events appear here as they happen.');
  const toggle = h('button', { type: 'button' }, 'Pause');
  /** @type {EventSource | undefined} */
  let source;
  let turns = 0;
  /** @type {any[]} */
  let unshown = [];

  function show() {
    // The list stands still under a keyboard's focus, which would be lost with its row.
    if (unshown.length === 0 || list.contains(document.activeElement)) return;
    list.prepend(...unshown.reverse().map(row));
    unshown = [];
    while (list.children.length > SHOWN) list.lastElementChild?.remove();
    empty.hidden = true;
  }

  /** Opens the stream anew, if it is wanted. @param {number} [known] The feed's last event. */
  async function listen(known) {
    const turn = ++turns;
    source?.close();
    // A browser has six connections to a host, so the streams of tabs out of sight would starve the one in use.
    if (signal.aborted || document.hidden || toggle.textContent !== 'Pause') return;
    const later = () => setTimeout(() => turn === turns && listen(), 1000);
    let cursor;
    try {
      cursor = await cursorAt((known ?? (await get('status', signal)).seq) - 2 * SHOWN, signal);
    } catch {
      later();
      return;
    }
    if (signal.aborted || turn !== turns) return;
    let received = 0;
    list.replaceChildren();
    empty.hidden = false;
    unshown = [];
    const opened = new EventSource(`events?cursor=${cursor}`);
    source = opened;
    // A browser gives a stream up when the node refuses it, as after its index was rebuilt.
    opened.addEventListener('error', () => { if (opened.readyState === EventSource.CLOSED) later(); });
    opened.addEventListener('message', ({ data }) => {
      const event = JSON.parse(data);
      // Nearly every anchor is unread for an instant.
      if (event.reasonCode !== 'unread') unshown = [...unshown.slice(1 - SHOWN), event];
      if (++received === JUMP) {
        opened.close();
        later();
      }
    });
  }

  toggle.addEventListener('click', () => {
    toggle.textContent = toggle.textContent === 'Pause' ? 'Resume' : 'Pause';
    listen();
  });
  document.addEventListener('visibilitychange', () => listen(), { signal });
  const timer = setInterval(show, 150);
  signal.addEventListener('abort', () => { source?.close(); clearInterval(timer); });
  listen(last);
  return card('Live events', toggle, list, empty);
}
