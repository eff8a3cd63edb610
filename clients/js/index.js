/** @import { DIDResolutionResult } from 'did-resolver' */

/**
 * The specification's error types, by the names that users of `did-resolver` test for.
 * @type {Record<string, string>}
 */
const ERRORS = {
  INVALID_DID: 'invalidDid',
  INVALID_DID_URL: 'invalidDid',
  INVALID_OPTIONS: 'invalidOptions',
  NOT_FOUND: 'notFound',
  METHOD_NOT_SUPPORTED: 'unsupportedDidMethod',
  FEATURE_NOT_SUPPORTED: 'featureNotSupported',
  REPRESENTATION_NOT_SUPPORTED: 'representationNotSupported',
};

/** The options of a call that mean something to the node. */
const OPTIONS = ['versionId', 'versionTime', 'expandRelativeUrls', 'accept'];

/** @type {(error: string, message: string, more?: object) => DIDResolutionResult} */
const failure = (error, message, more) => ({ didResolutionMetadata: { ...more, error, message }, didDocument: null, didDocumentMetadata: {} });

/**
 * A number is seconds since 1970, as a JWT's `iat` is. What is no time is left for the node to refuse.
 * @param {unknown} value
 * @returns {string}
 */
function time(value) {
  const date = /^\d+(\.\d+)?$/.test(String(value)) ? new Date(Number(value) * 1000) : value;
  return (date instanceof Date && date.toJSON()) || String(value);
}

/**
 * @param {any} result A dereferencing result, which for a DID URL with no fragment holds a document.
 * @returns {DIDResolutionResult}
 */
function translate({ dereferencingMetadata: { error, ...didResolutionMetadata }, content, contentMetadata }) {
  if (error) return failure(ERRORS[error.type.split('#').pop()] ?? 'internalError', error.detail, didResolutionMetadata);
  return { didResolutionMetadata, didDocument: content, didDocumentMetadata: contentMetadata };
}

/** @type {typeof import('./index.d.cts').getResolver} */
export function getResolver({ url = 'http://127.0.0.1:3000', timeout = 30_000, fetch = globalThis.fetch } = {}) {
  const address = String(url).trim().replace(/\/+$/, '');
  const base = new URL(`${address.includes('://') ? '' : 'http://'}${address}/1.0/identifiers/`);
  const headers = new Headers({ accept: 'application/did-url-dereferencing' });
  // `fetch` refuses a URL with credentials, and would repeat them in its error.
  if (base.username) headers.set('authorization', `Basic ${btoa(decodeURIComponent(`${base.username}:${base.password}`))}`);
  base.username = base.password = '';

  return {
    async ion(did, parsed, _resolver, options = {}) {
      const query = [parsed.query];
      const given = new URLSearchParams(parsed.query);
      for (const name of OPTIONS.filter((one) => options[one] !== undefined && !given.has(one))) {
        const value = options[name];
        // Callers ask for plain JSON to mean no preference.
        if (value !== 'application/json') query.push(`${name}=${encodeURIComponent(name === 'versionTime' ? time(value) : value)}`);
      }
      try {
        const target = `${base}${encodeURIComponent(did)}?${query.filter(Boolean).join('&')}`;
        const response = await fetch(target, { headers, signal: AbortSignal.timeout(timeout) });
        const body = await response.json().catch(() => ({}));
        if (body?.dereferencingMetadata) return translate(body);
        return failure('internalError', `${base.origin} answered HTTP ${response.status}: ${body?.message ?? 'is it a sidelight node?'}`);
      } catch (error) {
        const { message, cause } = /** @type {Error & { cause?: Error }} */ (error);
        return failure('internalError', `${base.origin} cannot be reached: ${cause?.message ?? message}`);
      }
    },
  };
}
