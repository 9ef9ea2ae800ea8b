// Wraps WebSocket, EventSource, XMLHttpRequest and sendBeacon. Each wrapper passes on exactly the URL that it checked.

import { resolveUrl } from "./guard.mjs";
/** @import { Attempt } from "./decide.mjs" */
/** @import { Guard } from "./guard.mjs" */

/** @type {(original: typeof WebSocket | typeof EventSource, guard: Guard) => unknown} */
export function guardedConstructor(original, guard) {
  return new Proxy(original, {
    construct(target, [url, ...rest], newTarget) {
      const attempt = { url: resolveUrl(String(url)), method: "GET" };
      guard.require(attempt);
      const connection = Reflect.construct(target, [attempt.url.href, ...rest], newTarget);
      guard.watch(connection, attempt);
      return connection;
    },
  });
}

/** @type {(original: Navigator["sendBeacon"], guard: Guard) => Navigator["sendBeacon"]} */
export function guardedBeacon(original, guard) {
  /** @this {Navigator} */
  return function sendBeacon(target, data) {
    const url = resolveUrl(String(target));
    return guard.passes({ url, method: "POST" }) && original.call(this, url.href, data);
  };
}

/**
 * Returns replacements for XMLHttpRequest's methods. A request is checked when it is sent, against the active rules.
 * @param {XMLHttpRequest} prototype
 * @param {Guard} guard
 */
export function guardedXhr({ open, setRequestHeader, send }, guard) {
  /** @type {WeakMap<XMLHttpRequest, Attempt>} */
  const attempts = new WeakMap();
  /** @type {WeakSet<Attempt>} */
  const answered = new WeakSet();

  /**
   * The browser has already followed any redirect, so only the response can still be blocked.
   * @this {XMLHttpRequest}
   */
  function checkRedirect() {
    const attempt = attempts.get(this);
    if (!attempt || !this.responseURL || answered.has(attempt)) return;
    answered.add(attempt);
    const url = new URL(this.responseURL);
    const isRedirected = url.origin !== attempt.url.origin || url.pathname !== attempt.url.pathname;
    if (isRedirected && !guard.passes({ ...attempt, url })) this.abort();
  }

  return {
    /** @this {XMLHttpRequest} @param {string} method @param {string | URL} target @param {unknown[]} rest */
    open(method, target, ...rest) {
      const [written, url] = [String(method), resolveUrl(String(target))];
      // The browser converts only these methods to upper case.
      const sent = /^(delete|get|head|options|post|put)$/i.test(written) ? written.toUpperCase() : written;
      // `open` calls listeners, which may send immediately, so the attempt is recorded first.
      attempts.set(this, { url, method: sent, headers: new Headers() });
      try {
        Reflect.apply(open, this, [sent, url.href, ...rest]);
      } catch (error) {
        // The request may still have the URL of an earlier `open`, so it must not be sent.
        attempts.delete(this);
        throw error;
      }
      this.addEventListener("readystatechange", checkRedirect, { capture: true });
    },

    /** @this {XMLHttpRequest} @param {string} name @param {string} value */
    setRequestHeader(name, value) {
      const header = /** @type {const} */ ([String(name), String(value)]);
      setRequestHeader.call(this, ...header);
      attempts.get(this)?.headers?.append(...header);
    },

    /** @this {XMLHttpRequest} @param {Parameters<XMLHttpRequest["send"]>[0]} body */
    send(body) {
      const attempt = attempts.get(this);
      if (attempt) guard.require(attempt);
      else if (guard.isOn) throw new DOMException("call open() after the egress shim's install()", "InvalidStateError");
      send.call(this, body);
    },
  };
}
