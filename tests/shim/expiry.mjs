// Tests the end of a rule under Node, with a fake clock and a fake network. The policy allows a.test until the end of
// January 2027, and b.test for ever.

import assert from "node:assert/strict";
import process from "node:process";
import { test } from "node:test";
import { setTimeout } from "node:timers/promises";
import { pathToFileURL } from "node:url";

const { install } = await import(pathToFileURL(`${process.cwd()}/egress-shim.mjs`));
const END = Date.parse("2027-02-01T00:00:00Z");
const URLS = ["https://a.test/", "https://b.test/"];

let now;
Date.now = () => now;
globalThis.fetch = () => Promise.resolve(new Response(null, { status: 204 }));
globalThis.WebSocket = class {
  isClosed = false;
  close() {
    this.isClosed = true;
  }
};
const statuses = () => Promise.all(URLS.map(async (url) => (await fetch(url, { redirect: "manual" })).status));

test("a request is blocked from the moment that its rule ends, even if the clock is then set back", async () => {
  now = END - 1;
  const shim = install();
  assert.deepEqual(await statuses(), [204, 204]);
  for (now of [END, END - 1]) assert.deepEqual(await statuses(), [403, 204]);
  shim.uninstall();
});

test("an open connection is closed although no other request is made", async () => {
  now = END - 86_400_000;
  const shim = install();
  const sockets = URLS.map((url) => new WebSocket(url.replace("https", "wss")));
  now = END;
  for (let waits = 0; waits < 400 && !sockets[0].isClosed; waits++) await setTimeout(50);
  assert.deepEqual(sockets.map(({ isClosed }) => isClosed), [true, false]);
  shim.uninstall();
});

test("a shim that waits for a rule to end does not keep the process alive", () => {
  now = END - 1;
  const timers = () => process.getActiveResourcesInfo().filter((kind) => kind === "Timeout").length;
  const before = timers();
  const shim = install();
  assert.equal(timers(), before);
  shim.uninstall();
});
