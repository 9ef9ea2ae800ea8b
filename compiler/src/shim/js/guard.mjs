// The rules in force, the audit entries, and the connections that an update must cut.

import { deciderFor, hostOf } from "./decide.mjs";
/** @import { Attempt, Rules } from "./decide.mjs" */
/** @import { Options } from "./egress-shim.d.mts" */

/** @typedef {{ close(): void }} Connection */

export const REFUSAL = "Egress blocked by policy";
/** These name no host, and nothing is sent for them. */
const LOCAL_SCHEMES = ["data:", "blob:", "about:"];

/** @type {(text: string) => URL} Throws as the wrapped APIs do, so that what cannot be judged is never passed on. */
export function resolveUrl(text) {
  try {
    return new URL(text, globalThis.document?.baseURI ?? globalThis.location?.href);
  } catch {
    throw new DOMException(`${JSON.stringify(text)} is not a URL`, "SyntaxError");
  }
}

export class Guard {
  /** False after `uninstall`, for code that kept a wrapper. */
  isOn = true;
  #allows;
  #onAudit;
  #isAuditing = false;
  /** @type {Map<WeakRef<Connection>, Attempt>} */
  #connections = new Map();
  /** @type {FinalizationRegistry<WeakRef<Connection>>} */
  #collected = new FinalizationRegistry((reference) => this.#connections.delete(reference));

  /** @param {Rules} rules @param {Options["onAudit"]} onAudit */
  constructor(rules, onAudit) {
    this.#allows = deciderFor(rules);
    this.#onAudit = onAudit;
  }

  /** Judges a request, and reports the verdict. @param {Attempt} attempt */
  passes(attempt) {
    if (!this.isOn || LOCAL_SCHEMES.includes(attempt.url.protocol)) return true;
    const isAllowed = this.#allows(attempt);
    this.audit(isAllowed ? "allowed" : "blocked", attempt);
    return isAllowed;
  }

  /** For the APIs that have no response to refuse with. @param {Attempt} attempt */
  require(attempt) {
    if (!this.passes(attempt)) throw new DOMException(REFUSAL, "SecurityError");
  }

  /** @param {"allowed" | "blocked"} verdict @param {Attempt} attempt */
  audit(verdict, { url, method }) {
    // A listener that sends its entry somewhere would otherwise be called for that request, without end.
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
    this.#allows = deciderFor(rules);
    for (const [reference, attempt] of this.#connections) {
      if (this.#allows(attempt)) continue;
      this.#connections.delete(reference);
      reference.deref()?.close();
    }
  }
}
