// Serves the test page to Chromium, and records every request under /try/ in the file `received`.

import { createHash } from "node:crypto";
import fs from "node:fs";
import http from "node:http";
import https from "node:https";

let release;
const reported = new Promise((resolve) => release = resolve);

function note({ url, headers }) {
  if (url.startsWith("/try/")) fs.appendFileSync("received", `${headers.host}${url.split("?")[0]}\n`);
}

async function handle(request, response) {
  note(request);
  const { pathname, searchParams } = new URL(request.url, "https://server");
  const send = (type, body, headers) => response.writeHead(200, { "content-type": type, ...headers }).end(body);
  response.setHeader("access-control-allow-origin", "*");
  if (pathname === "/") {
    // The image keeps the page loading, and therefore Chromium running, until the report has arrived.
    const csp = fs.existsSync("csp") ? { "content-security-policy": fs.readFileSync("csp", "utf8").trim() } : {};
    send("text/html", '<script type="module" src="/page.mjs"></script><img src="/hold">', csp);
  } else if (pathname === "/page.mjs" || pathname === "/egress-shim.mjs") {
    send("text/javascript", fs.readFileSync(pathname.slice(1)));
  } else if (pathname === "/hold") {
    send("text/plain", await reported);
  } else if (pathname === "/report") {
    request.pipe(fs.createWriteStream("report")).on("close", () => release(""));
    send("text/plain", await reported);
  } else if (searchParams.has("to")) {
    response.writeHead(302, { location: searchParams.get("to") }).end();
  } else if (request.headers.accept === "text/event-stream") {
    response.writeHead(200, { "content-type": "text/event-stream" }).write("data: hello\n\n");
  } else {
    send("text/plain", "ok");
  }
}

function upgrade(request, socket) {
  note(request);
  const key = `${request.headers["sec-websocket-key"]}258EAFA5-E914-47DA-95CA-C5AB0DC85B11`;
  const accept = `Sec-WebSocket-Accept: ${createHash("sha1").update(key).digest("base64")}`;
  socket.on("error", () => socket.destroy()).on("data", () => socket.end());
  socket.write(`HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n${accept}\r\n\r\n`);
}

const keys = { cert: fs.readFileSync("cert.pem"), key: fs.readFileSync("key.pem") };
http.createServer(handle).on("upgrade", upgrade).listen(80);
for (const port of [8443, 443]) https.createServer(keys, handle).on("upgrade", upgrade).listen(port);
