// Says which blocks rest on whose word, and how far the audit is.
import { card, count, facts, muted, notice, number, span } from './dom.js';
import { blockLink } from './links.js';

const LISTED_RANGES = 10;

/**
 * Nothing for a node that has scanned every block itself.
 * @param {any} status
 * @returns {HTMLElement[]}
 */
export function trust({ trusted, audit, findings }) {
  if (trusted.length === 0 && audit.blocksDone === 0 && findings.length === 0) return [];
  /** @type {[string, import('./dom.js').Child][]} */
  const rows = trusted.slice(0, LISTED_RANGES).map((/** @type {any} */ { from, to, source }) =>
    ['Blocks', span(blockLink(from, number(from)), ' to ', blockLink(to, number(to)), ' from ', span(source))]);
  if (trusted.length > LISTED_RANGES) rows.push(['Later blocks', count(trusted.length - LISTED_RANGES, 'more range')]);
  const progress = `${count(audit.blocksDone, 'block')} scanned, ${number(audit.blocksLeft)} left`;
  rows.push(['Audit', audit.running || audit.blocksDone > 0 ? progress : 'off']);
  const faults = findings.map((/** @type {any} */ { source, fault, height }) =>
    notice('warn', `${source} ${fault} in `, blockLink(height)));
  return [card('Taken on trust', muted('that nothing was left out'), facts(rows), ...faults)];
}
