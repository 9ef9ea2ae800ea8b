// Types for the module that `egress-compile shim` prints. Save them next to it with the same name: egress-shim.d.mts.

/** One request that the shim evaluated. It contains no path, query or header. */
export interface AuditEntry {
  event: "webcontainer_egress_allowed" | "webcontainer_egress_blocked";
  /** A domain name in lower-case ASCII without a final dot, or an IP address without brackets. */
  host: string;
  method: string;
  /** Milliseconds since 1970. */
  timestampMs: number;
}

export interface Options {
  /** Called for each request and each redirect. If it throws, the error is logged and the verdict is unchanged. */
  onAudit?: (entry: AuditEntry) => void;
  /**
   * What `fetch` does with a redirect whose target the browser hides. The default, "block", responds with 403.
   * With "follow", only the final URL is checked, after it has been requested. Use it with a Content-Security-Policy.
   */
  hiddenRedirects?: "block" | "follow";
}

export interface Shim {
  /**
   * Replaces the rules with these entries, such as "pypi.org", "*.a.com:443" or "@npm", and blocks everything else.
   * An invalid entry throws a TypeError, and the rules are left unchanged.
   */
  updateAllowList(entries: readonly string[]): void;
  /** Restores the APIs that `install` wrapped. */
  uninstall(): void;
}

/** Wraps fetch, WebSocket, EventSource, XMLHttpRequest and sendBeacon, where they exist. */
export function install(options?: Options): Shim;
