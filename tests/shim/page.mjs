// Runs in Chromium, on https://allowed.test. It tries each way of sending a request, and reports each outcome. The
// query string selects the setup: `shim`, `follow` (a shim that lets the browser follow redirects), or no shim.

import { install } from "/egress-shim.mjs";

const query = new URLSearchParams(location.search);
const wrapped = () => [fetch, WebSocket, EventSource, XMLHttpRequest.prototype.send, navigator.sendBeacon];
const [originals, audited, outcomes] = [wrapped(), [], {}];
const options = { onAudit: (entry) => audited.push(entry), hiddenRedirects: query.has("follow") ? "follow" : "block" };
const shim = query.has("shim") || query.has("follow") ? install(options) : undefined;

const get = async (...request) => (await fetch(...request)).status;
const first = (target, ...types) =>
  new Promise((resolve) => types.forEach((type) => target.addEventListener(type, () => resolve(type))));
const via = (name, to) => `https://allowed.test/try/${name}-start?to=${to}/try/${name}`;

async function xhr(url) {
  const request = new XMLHttpRequest();
  request.open("GET", url);
  request.send();
  return await first(request, "load", "error", "abort");
}

function synchronous(url) {
  const request = new XMLHttpRequest();
  request.open("GET", url, false);
  request.send();
  return request.responseText || "nothing";
}

async function underBase(base, attempt) {
  const element = document.head.appendChild(Object.assign(document.createElement("base"), { href: base }));
  return await attempt().finally(() => element.remove());
}

async function events(url) {
  const source = new EventSource(url);
  return await first(source, "message", "error").finally(() => source.close());
}

/** Each of these is tried with an allowed host and with a blocked one. */
const WRAPPED_APIS = {
  text: (host) => get(`https://${host}/try/text`),
  request: (host) => get(new Request(`https://${host}/try/request`, { method: "POST", body: "x" })),
  url: (host) => get(new URL(`https://${host}/try/url`)),
  schemeless: (host) => get(`//${host}/try/schemeless`),
  base: (host) => underBase(`https://${host}/try/`, () => get("base")),
  backslash: (host) => get(`https://${host}\\try/backslash?@allowed.test`),
  user: (host) => get(`https://allowed.test@${host}/try/user`),
  "user-xhr": (host) => xhr(`https://allowed.test@${host}/try/user-xhr`),
  dot: (host) => get(`https://${host}./try/dot`),
  wide: (host) => get(`https://${host.toUpperCase().replace(".TEST", "。ｔｅｓｔ")}/try/wide`),
  redirect: (host) => get(via("redirect", `https://${host}`)),
  "no-cors": (host) => get(`https://${host}/try/no-cors`, { mode: "no-cors" }),
  xhr: (host) => xhr(`https://${host}/try/xhr`),
  socket: (host) => first(new WebSocket(`wss://${host}/try/socket`), "open", "error"),
  constructor: (host) => first(new WebSocket.prototype.constructor(`wss://${host}/try/constructor`), "open", "error"),
  events: (host) => events(`https://${host}/try/events`),
  beacon: (host) => navigator.sendBeacon(`https://${host}/try/beacon`, "x"),
};

/** Each entry is an allowed URL and a blocked one. */
const URL_PAIRS = {
  unicode: ["https://bücher.shop.test/try/unicode", "https://bücher.test/try/unicode"],
  hex: ["https://0xc6336407/try/hex", "https://0xcb007142/try/hex"],
  port: ["https://a.shop.test:8443/try/port", "https://other.test:8443/try/port"],
  "any-port": ["https://allowed.test:8443/try/any-port", "https://198.51.100.7:8443/try/any-port"],
  relative: ["/try/relative", "/\\blocked.test/try/relative"],
};

/** The shim cannot block these requests. */
const BYPASSES = {
  "redirect-xhr": (host) => xhr(via("redirect-xhr", `https://${host}`)),
  "redirect-sync": (host) => synchronous(via("redirect-sync", `https://${host}`)),
  image: (host) => first(Object.assign(new Image(), { src: `https://${host}/try/image` }), "load", "error"),
  cache: async (host) => await (await caches.open("test")).add(`https://${host}/try/cache`) ?? "added",
  stream: async (host) => await new WebSocketStream(`wss://${host}/try/stream`).opened && "open",
  frame: async (host) => {
    const { contentWindow } = document.body.appendChild(document.createElement("iframe"));
    return (await contentWindow.fetch(`https://${host}/try/frame`)).status;
  },
};

async function outcome(attempt) {
  try {
    return await attempt();
  } catch (error) {
    return error.name;
  }
}

for (const [name, way] of Object.entries({ ...WRAPPED_APIS, ...BYPASSES })) {
  outcomes[name] = `${await outcome(() => way("other.test"))} ${await outcome(() => way("blocked.test"))}`;
}
for (const [name, [allowed, blocked]] of Object.entries(URL_PAIRS)) {
  outcomes[name] = `${await outcome(() => get(allowed))} ${await outcome(() => get(blocked))}`;
}

if (shim) {
  const [socket, kept] = ["other.test", "allowed.test"].map((host) => new WebSocket(`wss://${host}/`));
  const [source, request] = [new EventSource("https://other.test/"), new XMLHttpRequest()];
  await Promise.all([socket, kept, source].map((connection) => first(connection, "open", "error")));
  request.open("GET", "https://other.test/try/opened-before-update");
  shim.updateAllowList(["allowed.test"]);
  const states = [socket.readyState > WebSocket.OPEN, source.readyState === EventSource.CLOSED, kept.readyState];
  outcomes.update = `${states} ${await outcome(() => request.send())} ${await get("https://other.test/try/updated")}`;
  shim.uninstall();
  outcomes.uninstall = `${wrapped().every((now, place) => now === originals[place])}`;
}

const blocked = audited.filter(({ event }) => event === "webcontainer_egress_blocked").map(({ host }) => host);
await fetch("/report", { method: "POST", body: JSON.stringify({ outcomes, blocked: [...new Set(blocked)].sort() }) });
