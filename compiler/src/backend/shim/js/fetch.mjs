// Wraps fetch. The wrapper follows redirects itself, so that it can check the target of each one.

import { REFUSAL, resolveUrl } from "./guard.mjs";
/** @import { Attempt } from "./decide.mjs" */
/** @import { Options } from "./egress-shim.d.mts" */
/** @import { Guard } from "./guard.mjs" */

/**
 * The options that a copy of a request loses under Node: `dispatcher`, and the signal once the copy is collected.
 * @typedef {Pick<RequestInit, "body" | "signal"> & { dispatcher?: unknown }} CallerOptions
 */

const REDIRECTS = [301, 302, 303, 307, 308];
const MAX_REDIRECTS = 20;
const BODY_HEADERS = ["content-encoding", "content-language", "content-length", "content-location", "content-type"];
const ORIGIN_HEADERS = ["authorization", "cookie", "host", "proxy-authorization"];

/** @type {(reason: "policy" | "hidden-redirect") => Response} */
const refusal = (reason) =>
  new Response(REFUSAL, { status: 403, statusText: "Forbidden", headers: { "x-egress-blocked": reason } });

/** @type {(request: Request) => Attempt} */
const attemptOf = ({ url, method, headers }) => ({ url: new URL(url), method, headers });

/**
 * Builds the request that follows a redirect, as specified by "HTTP-redirect fetch" in the Fetch standard.
 * @param {Request} request
 * @param {Response} response
 * @param {Request | undefined} spare A copy with an unread body, or undefined if the body was a stream.
 */
async function redirected(request, response, spare) {
  // Header values have one character for each byte, but a Location is UTF-8, so its bytes are percent-encoded.
  const escape = (/** @type {string} */ byte) => `%${byte.charCodeAt(0).toString(16)}`;
  const url = new URL(response.headers.get("location")?.replace(/[\x80-\xff]/g, escape) ?? "", request.url);
  if (!["http:", "https:"].includes(url.protocol)) throw new TypeError("the target of a redirect is not HTTP");
  if (!spare && response.status !== 303) throw new TypeError("a redirect cannot resend a body that was a stream");
  const becomesGet = response.status === 303
    ? !["GET", "HEAD"].includes(request.method)
    : response.status < 303 && request.method === "POST";
  const headers = new Headers(request.headers);
  if (becomesGet) BODY_HEADERS.forEach((name) => headers.delete(name));
  if (url.origin !== new URL(request.url).origin) ORIGIN_HEADERS.forEach((name) => headers.delete(name));
  const body = !becomesGet && spare?.body ? await spare.arrayBuffer() : null;
  const { cache, credentials, keepalive, mode, referrer, referrerPolicy, signal } = request;
  const kept = { cache, credentials, keepalive, mode, referrer, referrerPolicy, signal };
  return new Request(url, { ...kept, method: becomesGet ? "GET" : request.method, headers, body });
}

/** @type {(original: typeof fetch, guard: Guard, options: Options) => typeof fetch} */
export function guardedFetch(original, guard, { hiddenRedirects }) {
  const isBrowser = "document" in globalThis || "importScripts" in globalThis;

  /** Lets the browser follow redirects. Only the final URL can be checked, and only if the response is not opaque. */
  async function followInBrowser(/** @type {Request} */ request) {
    const response = await original(request);
    if (!response.redirected || guard.passes({ ...attemptOf(request), url: new URL(response.url) })) return response;
    await response.body?.cancel();
    return refusal("policy");
  }

  /** @type {(request: Request, redirect: RequestRedirect, callerOptions: CallerOptions) => Promise<Response>} */
  function send(request, redirect, { dispatcher, signal }) {
    // Passing any option resets the referrer, so it is passed again.
    const { referrer, referrerPolicy } = request;
    const options = { redirect, referrer, referrerPolicy, dispatcher, signal };
    return original(request, options);
  }

  /** @type {(request: Request, callerOptions: CallerOptions) => Promise<Response>} */
  async function followEach(request, callerOptions) {
    const { body } = callerOptions;
    const isStream = body instanceof ReadableStream || Symbol.asyncIterator in Object(body);
    for (let hops = 0; hops <= MAX_REDIRECTS; hops++) {
      const spare = isStream && hops === 0 ? undefined : request.clone();
      const response = await send(request, "manual", callerOptions);
      if (response.type === "opaqueredirect") {
        guard.audit("blocked", attemptOf(request));
        return refusal("hidden-redirect");
      }
      if (!REDIRECTS.includes(response.status) || !response.headers.has("location")) {
        return hops === 0 ? response : Object.defineProperty(response, "redirected", { value: true });
      }
      await response.body?.cancel();
      request = await redirected(request, response, spare);
      if (!guard.passes(attemptOf(request))) return refusal("policy");
    }
    throw new TypeError("too many redirects");
  }

  return async function fetch(input, init) {
    if (!guard.isOn) return await original(input, init);
    // The arguments are read only once, into a new request, so that the request that is checked is the one that is
    // sent.
    let request;
    try {
      request = new Request(input, init);
    } catch (error) {
      // No platform fetches a URL with `user@host`, but an attempt to reach a blocked host must still be reported.
      const url = /^[^/]*\/\/[^/]*@/.test(String(input)) ? resolveUrl(String(input)) : undefined;
      if (url && !guard.passes({ url, method: init?.method ?? "GET" })) return refusal("policy");
      throw error;
    }
    if (!guard.passes(attemptOf(request))) return refusal("policy");
    const { body, dispatcher, signal = input instanceof Request ? input.signal : undefined } = Object(init);
    const callerOptions = { body, dispatcher, signal };
    if (request.redirect !== "follow") {
      return await (isBrowser ? original(request) : send(request, request.redirect, callerOptions));
    }
    // A browser sends a no-cors request only if it may follow the redirects itself.
    const browserFollows = isBrowser && (hiddenRedirects === "follow" || request.mode === "no-cors");
    if (browserFollows) return await followInBrowser(request);
    return await followEach(request, callerOptions);
  };
}
