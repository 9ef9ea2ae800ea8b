// An origin server that records each request in the file `received`, and can send the `Authorization` header back in
// many encodings. Port 443 has HTTP/2 and HTTP/1.1, port 8443 only HTTP/1.1, and port 80 plain HTTP. Port 7443 checks
// nothing, and records the bytes that it receives in the file `raw`.

import { spawn } from "node:child_process";
import { createHash } from "node:crypto";
import fs from "node:fs";
import http from "node:http";
import http2 from "node:http2";
import https from "node:https";
import { pipeline } from "node:stream";
import { setTimeout } from "node:timers/promises";
import tls from "node:tls";
import zlib from "node:zlib";

const LONG_TEXT = zlib.gzipSync(Array.from({ length: 20_000 }, (_, line) => `line ${line}\n`).join(""));

/** Waits until the test creates the file `release`, for at most 20 s. */
async function released() {
  for (let attempts = 0; attempts < 2000 && !fs.existsSync("release"); attempts++) await setTimeout(10);
}

function git(request, response, url, body) {
  if (!request.headers.authorization) return response.writeHead(401, { "www-authenticate": "Basic" }).end();
  const env = {
    PATH: process.env.PATH,
    GIT_PROJECT_ROOT: process.cwd(),
    GIT_HTTP_EXPORT_ALL: "1",
    REMOTE_USER: "lab",
    REQUEST_METHOD: request.method,
    PATH_INFO: url.pathname,
    QUERY_STRING: url.search.slice(1),
    CONTENT_TYPE: request.headers["content-type"],
    HTTP_CONTENT_ENCODING: request.headers["content-encoding"],
    GIT_PROTOCOL: request.headers["git-protocol"],
  };
  const [backend, parts] = [spawn("git", ["http-backend"], { env }), []];
  backend.stdin.on("error", () => {}).end(body);
  backend.stdout.on("data", (part) => parts.push(part));
  backend.on("close", () => {
    const all = Buffer.concat(parts);
    const end = all.indexOf("\r\n\r\n");
    const type = /Content-Type: (.*)/.exec(all.subarray(0, end).toString())?.[1] ?? "text/plain";
    response.writeHead(200, { "content-type": type }).end(all.subarray(end + 4));
  });
}

async function respond(request, response, body) {
  const [url, sent] = [new URL(`https://origin${request.url}`), request.headers.authorization ?? "none"];
  const packers = { "/gzip": zlib.gzipSync, "/deflate": zlib.deflateSync, "/br": zlib.brotliCompressSync };
  if (url.pathname.startsWith("/repo.git/")) {
    git(request, response, url, body);
  } else if (url.pathname in packers) {
    response.writeHead(200, { "content-encoding": url.pathname.slice(1) }).end(packers[url.pathname](sent));
  } else if (url.pathname === "/packed-messages") {
    const packed = zlib.gzipSync(sent);
    response.writeHead(200, { "content-type": "application/connect+json", "connect-content-encoding": "gzip" });
    response.end(Buffer.concat([Buffer.from([1, 0, 0, 0, packed.length]), packed]));
  } else if (url.pathname === "/labelled") {
    response.writeHead(200, { "content-encoding": url.searchParams.get("coding") }).end(sent);
  } else if (url.pathname === "/stored-in-gzip") {
    const [packed, headers] = [zlib.gzipSync(sent), { "content-encoding": "gzip", "accept-ranges": "bytes", "x-amz-checksum-crc32": "AAAAAA==" }];
    if (!request.headers.range) response.writeHead(200, headers).end(packed);
    else response.writeHead(206, { ...headers, "content-range": `bytes 0-19/${packed.length}` }).end(packed.subarray(0, 20));
  } else if (url.pathname === "/long-gzip") {
    response.writeHead(200, { "content-encoding": "gzip" }).end(LONG_TEXT);
  } else if (url.pathname === "/grpc-web-text") {
    const message = Buffer.concat([Buffer.from([0, 0, 0, 0, sent.length]), Buffer.from(sent)]);
    response.writeHead(200, { "content-type": "application/grpc-web-text" });
    response.end([message.subarray(0, 16), message.subarray(16)].map((part) => part.toString("base64")).join(""));
  } else if (url.pathname === "/connect-error") {
    response.writeHead(401, { "content-type": "application/json" }).end(JSON.stringify({ details: [{ value: btoa(`${sent} is wrong`) }] }));
  } else if (url.pathname === "/echo") {
    const decoded = sent.startsWith("Basic ") ? atob(sent.slice(6)) : "";
    response.writeHead(200, { "x-echo": sent }).end(`${sent} ${decoded}${url.search}`.trim());
  } else if (url.pathname === "/split") {
    for (const part of sent.match(/.{1,5}/g)) {
      response.write(part);
      await setTimeout(20);
    }
    response.end();
  } else if (url.pathname === "/events") {
    response.writeHead(200, { "content-type": "text/event-stream" }).write("data: first\n\n");
    await released();
    response.end(fs.existsSync("release") ? "data: second\n\n" : "data: never released\n\n");
  } else if (url.pathname === "/tokens") {
    for (let event = 0; event < 300 && !request.socket.destroyed; event++) {
      response.write(Buffer.alloc(1500));
      await setTimeout(600);
    }
    response.end();
  } else if (url.pathname === "/hold") {
    response.write("held");
  } else if (url.pathname === "/endless") {
    pipeline(Array(16_000).fill(Buffer.alloc(64 << 10)), response, () => {});
  } else if (url.pathname === "/redirect") {
    response.writeHead(302, { location: "https://other.test/landed" }).end();
  } else if (url.pathname === "/page") {
    response.writeHead(200, { "content-type": "text/html" }).end('<script src="https://b.shop.test/script"></script>');
  } else {
    response.writeHead(200, { "content-length": 2 }).end("ok");
  }
}

function handle(request, response) {
  const parts = [];
  request.on("data", (part) => parts.push(part));
  request.on("end", () => {
    const { method, url, httpVersion: version, headers } = request;
    const [body, host] = [Buffer.concat(parts), headers[":authority"] ?? headers.host];
    const [sha256, text] = [createHash("sha256").update(body).digest("hex"), body.subarray(0, 200).toString()];
    fs.appendFileSync("received", `${JSON.stringify({ host, method, url, version, headers, sha256, text })}\n`);
    respond(request, response, body);
  });
}

const keys = { cert: fs.readFileSync("cert.pem"), key: fs.readFileSync("key.pem") };
http.createServer(handle).listen(80);
https.createServer(keys, handle).on("upgrade", (_request, socket) => {
  socket.end("HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Extensions: permessage-deflate\r\n\r\n");
}).listen(8443);
tls.createServer({ ...keys, ALPNProtocols: ["h2"] }, (socket) => {
  const emptySettings = Buffer.from("000000040000000000", "hex");
  socket.on("error", () => {}).on("data", (bytes) => fs.appendFileSync("raw", bytes)).write(emptySettings);
}).listen(7443);
http2.createSecureServer({ ...keys, allowHTTP1: true, maxSessionMemory: 1000 }, handle).listen(443);
