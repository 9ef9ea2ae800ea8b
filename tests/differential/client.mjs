// Runs a file of scenarios with Node: `client.mjs HOST VERSION PLAN`. tests/tests/sidecar/differential/plan.rs has the format.

import { createHash } from "node:crypto";
import { once } from "node:events";
import fs from "node:fs";
import http2 from "node:http2";
import https from "node:https";
import { setTimeout } from "node:timers/promises";

const [host, version, plan] = process.argv.slice(2);
const [content, agent] = [fs.readFileSync("content"), new https.Agent({ keepAlive: true })];
const session = version === "2" && http2.connect(`https://${host}`, { maxSessionMemory: 1000 }).on("error", () => {});
if (session) await once(session, "remoteSettings");

/** Resolves to the response's status and headers, and its body as a stream. */
async function send(method, path, upload, manner) {
  const body = content.subarray(0, upload);
  const headers = { ...(upload > 0 && manner !== "chunked" && { "content-length": upload }), ...(manner === "expect" && { expect: "100-continue" }) };
  const request = session ? session.request({ ":method": method, ":path": path, ...headers }) : https.request({ host, method, path, headers, agent });
  request.on("error", () => {});
  if (manner === "expect") request.on("continue", () => request.end(body));
  else if (upload > 0) request.write(body, () => request.end());
  else request.end();
  const [head] = await once(request, "response");
  return session ? { status: head[":status"], headers: head, body: request } : { status: head.statusCode, headers: head.headers, body: head };
}

async function outcome(method, path, upload, manner) {
  try {
    const { status, headers, body } = await send(method, path, upload, manner);
    if (manner === "late") await setTimeout(500);
    const digest = createHash("sha256");
    await once(body.on("data", (piece) => digest.update(piece)), "end");
    return body.rstCode ? "failed" : `${version} ${status} [${headers["x-seen"] ?? ""}] ${digest.digest("hex")}`;
  } catch {
    return "failed";
  }
}

for (const line of fs.readFileSync(plan, "utf8").trim().split("\n")) {
  const [name, method, path, upload, manner, copies] = line.split(" ");
  const each = (work) => Promise.all(Array.from({ length: Number(copies) }, work));
  if (manner === "unread") {
    const unread = await each(() => send(method, path, 0, manner));
    await setTimeout(500);
    console.log(`${name}: ${await outcome("GET", "/bytes?size=200000", 0, "plain")}`);
    unread.forEach(({ body }) => body.destroy());
  } else {
    await each(async () => console.log(`${name}: ${await outcome(method, path, Number(upload), manner)}`));
  }
}
process.exit();
