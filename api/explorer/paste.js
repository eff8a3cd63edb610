// Reads what people paste into the search box. It asks nothing of the node, and touches no page.
import { KINDS, OUTCOMES, REASONS, TYPES } from './names.js';
import { dayPath, decoded, didPath, listPath } from './routes.js';

/**
 * One thing that a text may name. The `value` of a `page` is its address, and any other must be looked up.
 * @typedef {object} Guess
 * @property {'page' | 'suffix' | 'hash' | 'cid' | 'batch' | 'writer' | 'anchor' | 'block' | 'type' | 'jwk' | 'token'} kind
 * @property {string} value
 */

const INVISIBLE = /[\p{Cf}\u034f\ufe00-\ufe0f]/gu;
const TRAILING = /[.,;:!?*_]+$/;
/** What ends a URL that sits in a sentence, Markdown or JSON. */
const STOP = '\\s"\'`“”‘’«»<>()[\\]{}|\\\\';
const OWN_PAGE = new RegExp(`#/(?:dids?|anchors?|files|block|writers?|operations|pending|terms)\\b[^${STOP}]*`);
/** A SHA-256 multihash in base64url. A line may have been broken anywhere in it. */
const SUFFIX = 'E\\s*i\\s*[A-D](?:\\s*[\\w-]){43}';
const ION_DID = new RegExp(`([dD][iI][dD]:\\s*(?:[A-Za-z0-9]+:\\s*){1,3}?)(${SUFFIX})(?![A-Za-z0-9])`);
const BARE_SUFFIX = /(?<![A-Za-z0-9-])Ei[A-D][\w-]{43}(?![A-Za-z0-9-])/;
const OTHER_DID = /\bdid:[a-z0-9]+:[\w.:%-]*[\w-]/;
const BASE58 = '[1-9A-HJ-NP-Za-km-z]';
const CID = `Qm${BASE58}{44}|b[a-z2-7]{50,}`;

/** @type {(pattern: string) => RegExp} */
const alone = (pattern) => new RegExp(`(?<![A-Za-z0-9])(?:${pattern})(?![A-Za-z0-9])`);

/** Each pattern's group is the value. @type {[Guess['kind'], RegExp][]} */
const TOKENS = [
  ['hash', alone('(?:0[xX])?([0-9a-fA-F]{64})')],
  ['batch', alone(`\\d+\\.(${CID})`)],
  ['cid', alone(`(${CID})`)],
  ['writer', alone('(?:0[xX])?([0-9a-fA-F]{40})')],
  ['writer', new RegExp(`(?<![\\w-])([123mn]${BASE58}{25,34}|(?:bc|tb|bcrt)1[a-z0-9]{20,80})(?![\\w-])`)],
];
const THUMBPRINT = /(?<![\w-])[\w-]{42}[AEIMQUYcgkosw048](?![\w-])/;
const NUMBER = '\\d{1,3}(?:[,\\u00a0\\u202f]\\d{3})+(?!\\d)|\\d+';
const LABELLED = new RegExp(
  `\\b(anchor|transaction|version|block|height)s?(?:[ -]?(?:id|number|height))?[\\s"':=#/]*(${NUMBER})(?![\\w-]|[.,]\\d)`,
  'i');

/** The members that define a key, by its `kty`. */
const DEFINING = new Map([
  ['EC', ['crv', 'kty', 'x', 'y']], ['OKP', ['crv', 'kty', 'x']], ['RSA', ['e', 'kty', 'n']], ['oct', ['k', 'kty']],
]);

/** @type {(value: string) => Guess[]} */
const page = (value) => [{ kind: 'page', value }];

/** @type {(value: string) => string} */
const digits = (value) => value.replace(/\D/g, '');

/**
 * @param {string} encoded
 * @returns {boolean}
 */
function isJson(encoded) {
  try {
    return typeof JSON.parse(atob(encoded.replaceAll('-', '+').replaceAll('_', '/'))) === 'object';
  } catch {
    return false;
  }
}

/**
 * The defining members of the first JWK in a text. Its `x` alone would pass for a thumbprint.
 * @param {string} text
 * @returns {string | undefined}
 */
function jwkIn(text) {
  const object = text.match(/\{[^{}]*\}/g)?.find((one) => one.includes('kty')) ?? text;
  /** @type {(name: string) => string | undefined} */
  const member = (name) => new RegExp(`\\b${name}\\\\?["']?\\s*:\\s*\\\\?["']([^"'\\\\]*)`).exec(object)?.[1];
  const members = DEFINING.get(member('kty') ?? '')?.map((name) => [name, member(name)]);
  return members?.every(([, value]) => value) ? JSON.stringify(Object.fromEntries(members)) : undefined;
}

/**
 * Splits the long form's part from what follows a suffix. It may span lines, and ends where its JSON does.
 * @param {string} after
 * @returns {[longForm: string, rest: string]}
 */
function longForm(after) {
  const [run] = /^\s*:\s*ey[\w\s-]+/.exec(after) ?? [''];
  for (const { index } of run.matchAll(/(?<=[\w-])(?=\s|_*$|_+\s)/g)) {
    const encoded = run.slice(0, index).replace(/[\s:]/g, '');
    if (isJson(encoded)) return [`:${encoded}`, after.slice(index)];
  }
  // One that is cut short still names its DID.
  return ['', after.slice(/^:[\w-]*/.exec(after)?.[0].length ?? 0)];
}

/**
 * The page of a DID, at the version and the fragment that its URL goes on to name.
 * @param {string} short
 * @param {string} after The text that follows the suffix.
 * @returns {string}
 */
function didUrl(short, after) {
  const [long, rest] = longForm(after);
  const [tail] = new RegExp(`^(?:\\s*[?&]\\s*|[/;#])[^${STOP}]*`).exec(rest) ?? [''];
  /** @type {(pattern: RegExp) => string | undefined} */
  const read = (pattern) => pattern.exec(tail)?.[1].replace(TRAILING, '');
  const at = read(/#([\w-]+)/) ?? read(/[?&;]\s*service=([\w-]+)/);
  const filters = { versionTime: read(/[?&;]\s*versionTime=([^&#]+)/i), at };
  return didPath(short + long, read(/[?&;]\s*versionId=([^&#]+)/i), filters);
}

/**
 * A DID, or any other long name, wherever it is in the text.
 * @param {string} text
 * @param {string} method
 * @returns {Guess[] | undefined}
 */
function identifier(text, method) {
  const did = ION_DID.exec(text);
  if (did) {
    const short = `${did[1].toLowerCase()}${did[2]}`.replace(/\s/g, '');
    return page(didUrl(short, text.slice(did.index + did[0].length)));
  }
  const jwk = jwkIn(text);
  if (jwk) return [{ kind: 'jwk', value: jwk }];
  const suffix = BARE_SUFFIX.exec(text);
  if (suffix) {
    const short = `did:${method}:${suffix[0]}`;
    const path = didUrl(short, text.slice(suffix.index + suffix[0].length));
    // With nothing after it, it could as well be a commitment.
    return path === didPath(short) ? [{ kind: 'suffix', value: suffix[0] }] : page(path);
  }
  const other = OTHER_DID.exec(text);
  if (other) return page(didPath(other[0]));
  const tokens = TOKENS.flatMap(([kind, pattern]) => {
    const value = pattern.exec(text)?.[1];
    return value ? [{ kind, value: /^[0-9a-f]{40,}$/i.test(value) ? value.toLowerCase() : value }] : [];
  });
  if (tokens.length > 0) return tokens;
  const thumbprint = THUMBPRINT.exec(text);
  return thumbprint ? page(listPath('dids', { thumbprint: thumbprint[0] })) : undefined;
}

/**
 * A number, a date, or one of the explorer's own words.
 * @param {string} text
 * @returns {Guess[]}
 */
function phrase(text) {
  const labelled = LABELLED.exec(text);
  if (labelled) return [{ kind: /block|height/i.test(labelled[1]) ? 'block' : 'anchor', value: digits(labelled[2]) }];
  const bare = text.replace(/^[^\w-]+|[^\w-]+$/g, '').replace(/^DIDs: /, '');
  const date = /^\d{4}-\d\d-\d\d(?!\d)/.exec(bare)?.[0];
  // `Date` would take the 31st of February for a day in March.
  if (date && new Date(date).toJSON()?.startsWith(date)) {
    const zoned = /^[\d-]{10}T[\d:.]+[+-]\d\d:\d\d/.exec(bare)?.[0];
    return page(dayPath(new Date(zoned ?? date).toJSON() ?? date));
  }

  const word = bare.toLowerCase().replace(/\s+/g, ' ');
  const named = [...TYPES].find(([code, name]) =>
    [code, name, `${name} ${code}`].some((one) => one.toLowerCase() === word));
  const type = named?.[0] ?? /^type:? ([\w-]{1,4})$/i.exec(bare)?.[1];
  if (type) return page(listPath('dids', { type }));
  if (word === 'no type') return page(listPath('dids', { untyped: 'true' }));
  if (KINDS.includes(word)) return page(listPath('operations', { type: word }));
  if (OUTCOMES.includes(word)) return page(listPath('anchors', { outcome: word }));
  if (REASONS.includes(word.replace(' ', '_'))) return page(listPath('anchors', { reason: word.replace(' ', '_') }));

  /** @type {Guess[]} */
  const asType = /^[\w-]{1,4}$/.test(bare) ? [{ kind: 'type', value: bare }] : [];
  if (new RegExp(`^(?!0\\d)(?:${NUMBER})$`).test(bare)) {
    const value = digits(bare);
    // An anchor's number is its block's height, and six digits more.
    /** @type {Guess[]} */
    const asAnchor = value.length > 6 ? [{ kind: 'anchor', value }] : [];
    return [...asAnchor, { kind: 'block', value }, ...asType];
  }
  // The node knows more ways to spell a CID than are looked for above.
  return /^\w{20,200}$/.test(bare) ? [{ kind: 'token', value: bare }] : asType;
}

/**
 * What a text may name, likeliest first.
 * @param {string} pasted
 * @param {string} method The network's DID method, such as `ion`.
 * @returns {Guess[]}
 */
export function guesses(pasted, method) {
  let text = pasted.replace(INVISIBLE, '').replace(/\\([_/-])/g, '$1').replaceAll('&amp;', '&');
  // A link inside a link is encoded twice.
  for (let round = 0; round < 3; round += 1) {
    const own = OWN_PAGE.exec(text)?.[0];
    const isCut = own?.startsWith('#/did/') && !/Ei[\w-]{44}/.test(own);
    if (own && !isCut) return page(own.replace(/[.,;:!?*]+$/, ''));
    text = decoded(text).replace(INVISIBLE, '');
  }
  const [whole, mended] = [text, text.replace(/\s/g, '')].map((one) => identifier(one, method));
  // A piece of a broken hash can pass for a writer's.
  if (whole?.[0].kind === 'writer' && mended && mended[0].kind !== 'writer') return [...mended, ...whole];
  if (whole) return whole;
  const said = phrase(text.trim());
  return said.length > 0 ? said : mended ?? [];
}
