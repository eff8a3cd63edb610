import type { DIDResolver } from 'did-resolver' with { 'resolution-mode': 'import' };

export interface Options {
  /** The node's address. The default is `http://127.0.0.1:3000`. */
  url?: string | URL;
  /** Milliseconds to wait for an answer. The default is 30,000. */
  timeout?: number;
  /** Used in place of the global `fetch`, to add headers for example. */
  fetch?: typeof globalThis.fetch;
}

/** `didResolutionMetadata.stale`, on results and errors alike, while the node is not current. */
export interface Stale {
  /** The reason for programs, such as `ledger_unreachable`. */
  code: string;
  /** The reason for people. */
  message: string;
  /** When the node was last current, or null if it never was. */
  lastCurrent: string | null;
}

/** The registry entry for `new Resolver(...)`. It covers `did:ion:` and `did:ion:test:`, as the node does. */
export function getResolver(options?: Options): { ion: DIDResolver };
