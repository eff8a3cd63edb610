// The explorer's addresses: `#/page/subject/version?filters`.

/** @typedef {Record<string, string | number | null | undefined>} Filters */

/**
 * @typedef {object} Route
 * @property {string} page
 * @property {string} subject
 * @property {string | undefined} version
 * @property {Record<string, string>} filters
 */

/** Draws a page. `signal` ends when the visitor leaves it.
 * @typedef {(route: Route, signal: AbortSignal) => Promise<import('./dom.js').Child[]>} Page */

/** Colons stay, so that a DID can be read in the address bar. @type {(value: string | number) => string} */
export const escaped = (value) => encodeURIComponent(value).replaceAll('%3A', ':');

/**
 * `path` with those of the filters that are set.
 * @param {string} path
 * @param {Filters} filters
 * @returns {string}
 */
export function withQuery(path, filters) {
  const set = Object.entries(filters).filter(([, value]) => (value ?? '') !== '');
  const query = set.map(([name, value]) => `${name}=${escaped(value ?? '')}`).join('&');
  return query ? `${path}?${query}` : path;
}

/** @type {(page: string, filters?: Filters) => string} */
export const listPath = (page, filters = {}) => withQuery(`#/${page}`, filters);

/** @type {(page: string, subject: string | number, filters?: Filters) => string} */
export const pagePath = (page, subject, filters = {}) => withQuery(`#/${page}/${escaped(subject)}`, filters);

/** @type {(did: string, version?: number | string, filters?: Filters) => string} */
export const didPath = (did, version, filters = {}) =>
  withQuery(`${pagePath('did', did)}${version ? `/${escaped(version)}` : ''}`, filters);

/** @type {(filters: Record<string, string>, names: string[]) => Record<string, string>} */
export const only = (filters, names) =>
  Object.fromEntries(names.filter((name) => filters[name]).map((name) => [name, filters[name]]));

/**
 * Decodes what is validly percent-encoded, and leaves the rest.
 * @param {string} encoded
 * @returns {string}
 */
export function decoded(encoded) {
  return encoded.replace(/(%[0-9a-f]{2})+/gi, (run) => {
    const bytes = run.slice(1).split('%').map((hex) => parseInt(hex, 16));
    return new TextDecoder().decode(Uint8Array.from(bytes));
  });
}

/**
 * @param {string} hash
 * @returns {Route}
 */
export function readRoute(hash) {
  const [path, ...query] = hash.split('#')[1]?.split('?') ?? [''];
  const [page = '', subject = '', version] = path.split('/').slice(1).map(decoded);
  // A plus is a time's offset, and never a space.
  const filters = Object.fromEntries(new URLSearchParams(query.join('?').replaceAll('+', '%2B')));
  return { page, subject, version: version || undefined, filters };
}

const DAY = 86_400_000;

/** The date that is some days after a date or a time. @type {(when: string, days: number) => string} */
export const daysAfter = (when, days) =>
  new Date(Date.parse(when.slice(0, 10)) + days * DAY).toISOString().slice(0, 10);

/** @type {(from: string, to: string) => number} */
export const daysBetween = (from, to) => (Date.parse(to) - Date.parse(from)) / DAY;

/** The anchors of a day. @type {(when: string) => string} */
export const dayPath = (when) => listPath('anchors', { since: daysAfter(when, 0), until: daysAfter(when, 1) });
