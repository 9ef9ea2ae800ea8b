// The Node server of the differential tests: `server.mjs ADDRESS`. It has TLS on port 443 there, and plain HTTP for nginx on 8080.

import { createHash } from "node:crypto";
import { once } from "node:events";
import fs from "node:fs";
import http from "node:http";
import http2 from "node:http2";
import { setTimeout } from "node:timers/promises";

const content = fs.readFileSync("content");
const WORDS = Array.from({ length: 300 }, (_, index) => `word${index} `);

async function write(response, pieces) {
  for (const piece of pieces) {
    // Waiting for each write gives the piece a frame or a chunk of its own.
    if (await new Promise((resolve) => response.write(piece, resolve))) return;
  }
}

function* pieces(size, piece) {
  for (let at = 0; at < size; at += piece) yield content.subarray(at, Math.min(size, at + piece));
}

async function stream(response, events) {
  response.writeHead(200, { "content-type": "text/event-stream" });
  await write(response, events);
  response.end();
}

const routes = {
  async bytes(request, response, query) {
    const size = Number(query.get("size"));
    if (query.has("length")) response.setHeader("content-length", size);
    if (query.has("coding")) response.setHeader("content-encoding", query.get("coding"));
    response.writeHead(Number(query.get("status") ?? 200));
    if (request.method !== "HEAD") await write(response, pieces(size, Number(query.get("piece") ?? 65536)));
    response.end();
  },
  async echo(request, response) {
    const body = Buffer.concat(await request.toArray());
    const digest = createHash("sha256").update(body).digest("hex");
    response.writeHead(200, { "x-seen": `${request.method} ${decodeURIComponent(request.url)} ${body.length} ${digest}` }).end();
  },
  refuse: (_request, response) => response.writeHead(413).end("too large"),
  async cut(request, response) {
    await write(response, pieces(5000, 5000));
    await setTimeout(200);
    if (request.stream) request.stream.destroy(new Error("cut"));
    else request.socket.destroy();
  },
  count(request, response) {
    fs.appendFileSync("counted", ".");
    request.resume().on("end", () => response.end());
  },
  async openai(request, response) {
    await request.toArray();
    const chunk = (word) => ({ id: "1", object: "chat.completion.chunk", choices: [{ index: 0, delta: { content: word } }] });
    await stream(response, [...WORDS.map((word) => `data: ${JSON.stringify(chunk(word))}\n\n`), "data: [DONE]\n\n"]);
  },
  async anthropic(request, response) {
    await request.toArray();
    const events = [
      { type: "message_start", message: { id: "1", type: "message", role: "assistant", content: [], usage: { input_tokens: 1, output_tokens: 0 } } },
      { type: "content_block_start", index: 0, content_block: { type: "text", text: "" } },
      ...WORDS.map((text) => ({ type: "content_block_delta", index: 0, delta: { type: "text_delta", text } })),
      { type: "content_block_stop", index: 0 },
      { type: "message_stop" },
    ];
    await stream(response, events.map((event) => `event: ${event.type}\ndata: ${JSON.stringify(event)}\n\n`));
  },
  // The remaining routes work only over HTTP/2.
  hints(request) {
    request.stream.additionalHeaders({ ":status": 103, link: "</a.css>; rel=preload" });
    request.stream.respond({ ":status": 200 }, { waitForTrailers: true });
    request.stream.removeAllListeners("wantTrailers");
    request.stream.on("wantTrailers", () => request.stream.sendTrailers({ "x-sum": "1" })).end("body");
  },
  reset: (request, _response, query) => request.stream.on("error", () => {}).close(Number(query.get("code"))),
  raw: (request, response) => response.end(request.url),
  async "refuse-in-parts"(request) {
    request.stream.respond({ ":status": 413 });
    await once(request.stream.session, "ping");
    request.stream.end("too large");
  },
  "refuse-and-drain"(request) {
    request.stream.on("error", () => {}).respond({ ":status": 413 });
    request.stream.write("too");
    request.stream.on("end", () => request.stream.end(" large")).resume();
  },
  async leave(request, response) {
    request.stream.session.goaway(0, request.stream.id);
    await setTimeout(200);
    response.end("served");
  },
  async hold(request, response) {
    const { session } = request.stream;
    response.write("held");
    await once(request.stream, "close");
    session.settings({ maxConcurrentStreams: 100 + request.stream.rstCode });
  },
};

function handle(request, response) {
  const url = new URL(`https://server${request.url}`);
  Promise.resolve(routes[url.pathname.split("/")[1]](request, response, url.searchParams)).catch(() => {});
}

/** A server that will refuse a body does not ask for it. */
function checkContinue(request, response) {
  if (!request.url.startsWith("/refuse")) response.writeContinue();
  handle(request, response);
}

const options = {
  cert: fs.readFileSync("cert.pem"),
  key: fs.readFileSync("key.pem"),
  allowHTTP1: true,
  maxSessionMemory: 1000,
  // Padding counts against the flow-control windows, and the proxy does not forward it.
  paddingStrategy: http2.constants.PADDING_STRATEGY_ALIGNED,
  settings: { maxConcurrentStreams: 100 },
};
http.createServer(handle).on("checkContinue", checkContinue).listen(8080, "127.0.0.1");
http2.createSecureServer(options, handle).on("checkContinue", checkContinue).listen(443, process.argv[2]);
