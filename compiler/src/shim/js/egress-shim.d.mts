// Types of the module that `egress-compile shim` prints. Keep them beside it, under its name: egress-shim.d.mts.

/** One request that the shim judged. It holds no path, query or header. */
export interface AuditEntry {
  event: "webcontainer_egress_allowed" | "webcontainer_egress_blocked";
  /** A name in lower-case ASCII with no final dot, or an address with no brackets. */
  host: string;
  method: string;
  /** Milliseconds since 1970. */
  timestampMs: number;
}

export interface Options {
  /** Called for each request and each redirect. An error that it throws is logged, and changes no verdict. */
  onAudit?: (entry: AuditEntry) => void;
  /**
   * What `fetch` does with a redirect whose target a browser hides. The default, "block", answers 403.
   * With "follow" only the last URL is checked, after it was asked: use it under a Content-Security-Policy.
   */
  hiddenRedirects?: "block" | "follow";
}

export interface Shim {
  /**
   * Replaces the rules with these entries, such as "pypi.org", "*.a.com:443" or "@npm", and blocks all else.
   * A bad entry throws a TypeError, and the rules stay as they were.
   */
  updateAllowList(entries: readonly string[]): void;
  /** Puts back what `install` wrapped. */
  uninstall(): void;
}

/** Wraps fetch, WebSocket, EventSource, XMLHttpRequest and sendBeacon, where they exist. */
export function install(options?: Options): Shim;
