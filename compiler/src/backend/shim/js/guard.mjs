// Stores the active rules, reports audit entries, and closes the connections that they no longer allow.

import { deciderFor, hostOf } from "./decide.mjs";
import { everySecond, nextExpiry, rulesAt } from "./expiry.mjs";
/** @import { Attempt, Rules } from "./decide.mjs" */
/** @import { Options } from "./egress-shim.d.mts" */

/** @typedef {{ close(): void }} Connection */

export const REFUSAL = "Egress blocked by policy";
/** URLs with these schemes have no host, and cause no network traffic. */
const LOCAL_SCHEMES = ["data:", "blob:", "about:"];

/**
 * Throws the same error as the wrapped APIs for an invalid URL, so that an unchecked URL is never passed on.
 * @type {(text: string) => URL}
 */
export function resolveUrl(text) {
  try {
    return new URL(text, globalThis.document?.baseURI ?? globalThis.location?.href);
  } catch {
    throw new DOMException(`${JSON.stringify(text)} is not a URL`, "SyntaxError");
  }
}

export class Guard {
  /** This is false after `uninstall`, so that a wrapper that other code has kept allows everything. */
  isOn = true;
  #rules;
  /** @type {(attempt: Attempt) => boolean} */
  #allows = () => false;
  #nextExpiry = Infinity;
  #stopTimer = () => {};
  #onAudit;
  #isAuditing = false;
  /** @type {Map<WeakRef<Connection>, Attempt>} */
  #connections = new Map();
  /** @type {FinalizationRegistry<WeakRef<Connection>>} */
  #collected = new FinalizationRegistry((reference) => this.#connections.delete(reference));

  /** @param {Rules} rules @param {Options["onAudit"]} onAudit */
  constructor(rules, onAudit) {
    this.#rules = rules;
    this.#onAudit = onAudit;
    this.replace(rules);
  }

  /** Checks a request, and reports the verdict. @param {Attempt} attempt */
  passes(attempt) {
    if (!this.isOn || LOCAL_SCHEMES.includes(attempt.url.protocol)) return true;
    this.#endExpiredRules();
    const isAllowed = this.#allows(attempt);
    this.audit(isAllowed ? "allowed" : "blocked", attempt);
    return isAllowed;
  }

  /** Throws if the request is blocked, for the APIs that cannot return a 403. @param {Attempt} attempt */
  require(attempt) {
    if (!this.passes(attempt)) throw new DOMException(REFUSAL, "SecurityError");
  }

  /** @param {"allowed" | "blocked"} verdict @param {Attempt} attempt */
  audit(verdict, { url, method }) {
    // Without this check, a listener that sends its entry over the network would be called for that request, forever.
    if (this.#isAuditing) return;
    this.#isAuditing = true;
    try {
      this.#onAudit?.({ event: `webcontainer_egress_${verdict}`, host: hostOf(url), method, timestampMs: Date.now() });
    } catch (error) {
      console.error("egress shim: onAudit failed:", error);
    } finally {
      this.#isAuditing = false;
    }
  }

  /** @param {Connection} connection @param {Attempt} attempt */
  watch(connection, attempt) {
    if (LOCAL_SCHEMES.includes(attempt.url.protocol)) return;
    const reference = new WeakRef(connection);
    this.#connections.set(reference, attempt);
    this.#collected.register(connection, reference);
  }

  /** @param {Rules} rules */
  replace(rules) {
    this.#rules = rulesAt(rules, Date.now());
    this.#allows = deciderFor(this.#rules);
    this.#nextExpiry = nextExpiry(this.#rules);
    this.#stopTimer();
    // The clock is polled, because one long timeout would be late if the clock jumped or the machine was suspended.
    if (this.#nextExpiry < Infinity) this.#stopTimer = everySecond(() => this.#endExpiredRules());
    for (const [reference, attempt] of this.#connections) {
      if (this.#allows(attempt)) continue;
      this.#connections.delete(reference);
      reference.deref()?.close();
    }
  }

  #endExpiredRules() {
    if (!this.isOn) this.#stopTimer();
    else if (Date.now() >= this.#nextExpiry) this.replace(this.#rules);
  }
}
