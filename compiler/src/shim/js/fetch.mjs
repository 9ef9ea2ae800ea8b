// The wrapper of fetch, which follows redirects itself so that it can judge each one.

import { REFUSAL, resolveUrl } from "./guard.mjs";
/** @import { Attempt } from "./decide.mjs" */
/** @import { Options } from "./egress-shim.d.mts" */
/** @import { Guard } from "./guard.mjs" */

/**
 * What a copy of a request loses under Node: its own option `dispatcher`, and the signal once the copy is collected.
 * @typedef {Pick<RequestInit, "body" | "signal"> & { dispatcher?: unknown }} Given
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
 * The request that a redirect asks for, by the Fetch standard's "HTTP-redirect fetch".
 * @param {Request} request
 * @param {Response} response
 * @param {Request | undefined} spare A copy whose body is unread, unless that was a stream.
 */
async function redirected(request, response, spare) {
  // A header is read as one character for each byte, and a Location is UTF-8.
  const escape = (/** @type {string} */ byte) => `%${byte.charCodeAt(0).toString(16)}`;
  const url = new URL(response.headers.get("location")?.replace(/[\x80-\xff]/g, escape) ?? "", request.url);
  if (!["http:", "https:"].includes(url.protocol)) throw new TypeError("a redirect leads to a URL that is not HTTP");
  if (!spare && response.status !== 303) throw new TypeError("a redirect asks again for a body that was a stream");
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

  /** The browser follows. Only where it ended can be judged, and only if the response is not opaque. */
  async function followUnseen(/** @type {Request} */ request) {
    const response = await original(request);
    if (!response.redirected || guard.passes({ ...attemptOf(request), url: new URL(response.url) })) return response;
    await response.body?.cancel();
    return refusal("policy");
  }

  /** @type {(request: Request, redirect: RequestRedirect, given: Given) => Promise<Response>} */
  function send(request, redirect, { dispatcher, signal }) {
    // Any option resets the referrer, so that is given again.
    const { referrer, referrerPolicy } = request;
    const options = { redirect, referrer, referrerPolicy, dispatcher, signal };
    return original(request, options);
  }

  /** @type {(request: Request, given: Given) => Promise<Response>} */
  async function followEach(request, given) {
    const { body } = given;
    const isStream = body instanceof ReadableStream || Symbol.asyncIterator in Object(body);
    for (let hops = 0; hops <= MAX_REDIRECTS; hops++) {
      const spare = isStream && hops === 0 ? undefined : request.clone();
      const response = await send(request, "manual", given);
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
    // The arguments are read once, into a request of our own: what is judged is what is sent.
    let request;
    try {
      request = new Request(input, init);
    } catch (error) {
      // No platform fetches `user@host`. For a blocked host it is still an attempt to report.
      const url = /^[^/]*\/\/[^/]*@/.test(String(input)) ? resolveUrl(String(input)) : undefined;
      if (url && !guard.passes({ url, method: init?.method ?? "GET" })) return refusal("policy");
      throw error;
    }
    if (!guard.passes(attemptOf(request))) return refusal("policy");
    const { body, dispatcher, signal = input instanceof Request ? input.signal : undefined } = Object(init);
    const given = { body, dispatcher, signal };
    if (request.redirect !== "follow") {
      return await (isBrowser ? original(request) : send(request, request.redirect, given));
    }
    // A browser makes a no-cors request only if it may follow redirects itself.
    if (isBrowser && (hiddenRedirects === "follow" || request.mode === "no-cors")) return await followUnseen(request);
    return await followEach(request, given);
  };
}
