// Reads test cases from standard input. For each case it prints one digit per request: 1 if the shim allows it, else 0.

import fs from "node:fs";
import { pathToFileURL } from "node:url";

// This fake replaces the network, so that nothing is sent.
let sent = 0;
globalThis.fetch = () => {
  sent++;
  return Promise.resolve(new Response(null, { status: 204 }));
};

const realClock = Date.now;

for (const { file, list, time, requests } of JSON.parse(fs.readFileSync(0, "utf8"))) {
  Date.now = time ? () => Date.parse(time) : realClock;
  const shim = (await import(pathToFileURL(file))).install();
  let verdicts = "";
  try {
    if (list) shim.updateAllowList(list);
    for (const { url, method, headers } of requests) {
      const before = sent;
      const { status } = await fetch(url, { method, headers, redirect: "manual" });
      if ((status === 403) !== (sent === before)) throw new Error(`${url}: the status ${status} is not what happened`);
      verdicts += sent - before;
    }
  } catch (error) {
    verdicts = String(error);
  }
  console.log(verdicts);
  shim.uninstall();
}
