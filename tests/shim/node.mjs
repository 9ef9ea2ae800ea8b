// Tests the shim with Node's own fetch, against servers on loopback. The policy allows 127.0.0.1, but not 127.0.0.2.

import assert from "node:assert/strict";
import { once } from "node:events";
import http from "node:http";
import process from "node:process";
import { after, afterEach, beforeEach, test } from "node:test";
import { setTimeout } from "node:timers/promises";
import { pathToFileURL } from "node:url";

const { install } = await import(pathToFileURL(`${process.cwd()}/egress-shim.mjs`));
const [received, audited] = [[], []];

async function serve(address) {
  const server = http.createServer(async (request, response) => {
    let body = "";
    for await (const part of request) body += part;
    const { pathname, searchParams } = new URL(request.url, "http://server");
    received.push({ address, method: request.method, path: pathname, body, headers: request.headers });
    if (pathname === "/endless") return response.write("start");
    if (pathname === "/loop") response.writeHead(302, { location: "/loop" });
    if (pathname === "/go") {
      response.writeHead(Number(searchParams.get("status")), { location: searchParams.get("to") });
    }
    response.end("ok");
  });
  await once(server.listen(0, address).unref(), "listening");
  after(() => server.closeAllConnections());
  return `http://${address}:${server.address().port}`;
}

const [allowed, sibling, blocked] = [await serve("127.0.0.1"), await serve("127.0.0.1"), await serve("127.0.0.2")];
const via = (status, to) => `${allowed}/go?status=${status}&to=${encodeURIComponent(to)}`;
const events = () => audited.map(({ event, method, host }) => `${event.split("_")[2]} ${method} ${host}`);
const original = fetch;
let shim;

beforeEach(() => {
  received.length = audited.length = 0;
  shim = install({ onAudit: (entry) => audited.push(entry) });
});
afterEach(() => shim.uninstall());

test("a blocked fetch gets 403, sends nothing and is audited", async () => {
  const start = Date.now();
  const response = await fetch(`${blocked}/secret?key=1`, { method: "post", body: "x" });
  assert.deepEqual([response.status, await response.text(), received], [403, "Egress blocked by policy", []]);
  const [{ timestampMs, ...entry }] = audited;
  assert.deepEqual(entry, { event: "webcontainer_egress_blocked", host: "127.0.0.2", method: "POST" });
  assert.ok(start <= timestampMs && timestampMs <= Date.now());
});

test("a redirect to a blocked host is never followed", async () => {
  for (const status of [301, 302, 303, 307, 308]) {
    assert.equal((await fetch(via(status, via(status, blocked)))).status, 403);
  }
  assert.ok(received.every(({ address }) => address === "127.0.0.1"));
  assert.deepEqual(events().slice(0, 3), ["allowed GET 127.0.0.1", "allowed GET 127.0.0.1", "blocked GET 127.0.0.2"]);
});

test("an allowed redirect behaves as it does without the shim", async () => {
  const headers = { authorization: "Bearer 1", cookie: "a=1", "content-type": "text/x", "x-own": "1" };
  const outcome = async (send, url, init) => {
    received.length = 0;
    const response = await send(new Request(url, init));
    const sent = received.map(({ headers: all, ...rest }) => [rest, ...Object.keys(headers).map((name) => all[name])]);
    return [response.status, response.url, response.redirected, await response.text(), sent];
  };
  for (const status of [301, 302, 303, 307, 308]) {
    for (const init of [{ headers }, ...["POST", "PUT"].map((method) => ({ method, headers, body: "data" }))]) {
      for (const url of [via(status, "/end"), via(status, via(307, `${sibling}/end`))]) {
        assert.deepEqual(await outcome(fetch, url, init), await outcome(original, url, init));
      }
    }
  }
});

test("redirects that fetch rejects are still rejected", async () => {
  const stream = { method: "POST", body: new Blob(["x"]).stream(), duplex: "half" };
  await assert.rejects(fetch(via(307, "/end"), stream), TypeError);
  await assert.rejects(fetch(via(302, "data:,x")), TypeError);
  await assert.rejects(fetch(via(302, "/end"), { redirect: "error" }), TypeError);
  assert.equal((await fetch(via(302, blocked), { redirect: "manual" })).status, 302);
  await assert.rejects(fetch(`${allowed}/loop`), TypeError);
  assert.deepEqual([received.length, received.at(-1).path], [4 + 21, "/loop"]);
});

test("a signal still ends a response after a garbage collection", async () => {
  for (const [url, redirect] of [[`${allowed}/endless`, "manual"], [via(302, "/endless"), "follow"]]) {
    const controller = new AbortController();
    const response = await fetch(url, { signal: controller.signal, redirect });
    const text = response.text().catch((error) => error.name);
    await setTimeout(10);
    globalThis.gc();
    controller.abort();
    assert.equal(await Promise.race([text, setTimeout(5000, "still open", { ref: false })]), "AbortError");
  }
});

test("a URL that changes when it is read again is read once", async () => {
  const urls = [allowed, blocked];
  await fetch({ toString: () => urls.shift() });
  const request = Object.defineProperty(new Request(blocked), "url", { value: allowed });
  assert.equal((await fetch(request)).status, 403);
  assert.deepEqual(received.map(({ address }) => address), ["127.0.0.1"]);
});

test("an update applies immediately, and an invalid one changes nothing", async () => {
  const pending = fetch(via(302, "/end"));
  shim.updateAllowList(["127.0.0.2"]);
  assert.equal((await pending).status, 403);
  assert.throws(() => shim.updateAllowList(["127.0.0.1", "a b"]), /bad entry "a b"/);
  assert.throws(() => shim.updateAllowList("127.0.0.1"), /takes an array/);
  assert.deepEqual([(await fetch(allowed)).status, (await fetch(blocked)).status], [403, 200]);
});

test("uninstall restores fetch, in any order", async () => {
  const [kept, second] = [fetch, install()];
  shim.uninstall();
  assert.deepEqual([(await fetch(blocked)).status, (await kept(blocked)).status], [403, 200]);
  second.uninstall();
  assert.equal((await fetch(blocked)).status, 200);
  globalThis.fetch = original;
  install().uninstall();
  assert.equal(fetch, original);
  assert.throws(() => shim.updateAllowList([]), /uninstalled/);
});

test("a listener that throws or fetches changes no verdict", async () => {
  shim.uninstall();
  const reports = [];
  shim = install({
    onAudit() {
      reports.push(fetch(allowed));
      throw new Error("a broken listener");
    },
  });
  assert.deepEqual([(await fetch(blocked)).status, (await fetch(allowed)).status], [403, 200]);
  assert.equal((await Promise.all(reports)).length, 2);
});

test("data URLs pass unaudited, other schemes do not, and bad options are rejected", async () => {
  assert.deepEqual([await (await fetch("data:,x")).text(), audited], ["x", []]);
  assert.equal((await fetch("file:///nothing")).status, 403);
  for (const options of [{ onaudit() {} }, { onAudit: 1 }, { hiddenRedirects: true }]) {
    assert.throws(() => install(options), TypeError);
  }
});
