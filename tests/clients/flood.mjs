// Sends a bounded flood of traffic for the sidecar to decrypt: `flood.mjs KIND [ADDRESS]`. It prints how many attempts
// had each outcome, as JSON. With an IP address, it connects there instead of resolving each domain name.

import { once } from "node:events";
import fs from "node:fs";
import http2 from "node:http2";
import https from "node:https";
import { setTimeout } from "node:timers/promises";
import tls from "node:tls";

const [counts, secureContext] = [{}, tls.createSecureContext()];
const count = (outcome) => (counts[outcome] = (counts[outcome] ?? 0) + 1);
const each = (length, work) => Promise.all(Array.from({ length }, (_, index) => work(index)));

function open(name, port = 443) {
  const createConnection = () => tls.connect({ secureContext, host: process.argv[3] ?? name, port, servername: name, ALPNProtocols: ["h2"] });
  return http2.connect(`https://${name}`, { createConnection, maxSessionMemory: 1000 }).on("error", () => {});
}

/** Resolves to the response's status, or to `failed`. */
function status(stream) {
  return new Promise((resolve) => {
    stream.on("response", (headers) => resolve(headers[":status"])).on("error", () => {}).on("close", () => resolve("failed"));
  });
}

/** Creates the file `ready`, and waits until the test creates `release`. It fails after four minutes. */
async function pause() {
  fs.writeFileSync("ready", "");
  for (let attempts = 0; !fs.existsSync("release"); attempts++) {
    if (attempts === 24_000) throw new Error("the test never created the file `release`");
    await setTimeout(10);
  }
}

/** Reads at least this many bytes, and leaves the rest unread. */
function read(stream, bytes) {
  return new Promise((resolve, reject) => {
    const take = (piece) => (bytes -= piece.length) <= 0 && resolve(stream.off("data", take).off("close", reject).pause());
    stream.on("data", take).once("close", reject).resume();
  });
}

const floods = {
  /** Opens streams that stay open until the test releases them. It also counts those that were closed early. */
  async "open-streams"() {
    const streams = [];
    for (let connection = 0; connection < 50; connection++) {
      const session = open("allowed.test");
      await each(196, async () => {
        const stream = session.request({ ":path": `/hold?${"x".repeat(process.env.PATH_BYTES ?? 0)}` });
        const outcome = await status(stream);
        count(outcome);
        if (outcome === 200) streams.push(stream);
      });
    }
    await pause();
    streams.filter((stream) => stream.closed).forEach(() => count("cut"));
  },
  /**
   * Leaves gzip responses unread that exceed their flow-control windows. It counts their lengths, and the outcomes of
   * other requests on the same connections.
   */
  async "unread-gzip"() {
    const sessions = Array.from({ length: 8 }, () => open("allowed.test"));
    const streams = sessions.flatMap((session) => Array.from({ length: process.env.STREAMS / 8 }, () => session.request({ ":path": "/long-gzip" })));
    await Promise.all(streams.map(status));
    await setTimeout(2000);
    await pause();
    await Promise.all(sessions.map(async (session) => {
      const call = session.request({ ":path": "/" });
      const [outcome, body] = await Promise.all([status(call), call.toArray()]);
      count(outcome === 200 ? body.join("") : outcome);
    }));
    await Promise.all(streams.map(async (stream) => count(Buffer.concat(await stream.toArray()).length)));
  },
  /** Starts downloads that reach full speed, pause, and resume. */
  async paused() {
    const sockets = [];
    for (const name of Array(20).fill(["allowed.test", "other.test"]).flat()) {
      const socket = tls.connect({ host: name, port: 443, servername: name, ca: fs.readFileSync("trust/bundle.crt") });
      socket.write(`GET /endless HTTP/1.1\r\nHost: ${name}\r\n\r\n`);
      sockets.push(await read(socket, 8 << 20));
    }
    await setTimeout(1000);
    await pause();
    for (const socket of sockets) count(await read(socket, 4 << 20).then(() => "resumed", () => "cut"));
  },
  /**
   * Opens slow streams over HTTP/1.1. When each has delivered a lot of data, it counts the statuses of further streams.
   */
  async "slow-streams"() {
    const agent = new https.Agent({ secureContext });
    const begin = async () => (await once(https.get("https://allowed.test/tokens", { agent }), "response"))[0];
    const streams = [];
    for (let index = 0; index < 280; index++) streams.push((await begin()).resume());
    await read(streams.at(-1), 35_000);
    for (let index = 0; index < 20; index++) count(await begin().then((response) => response.resume().statusCode, () => "failed"));
  },
  /** Sends short bodies with a placeholder, which together far exceed the connection's flow-control window. */
  async placeholders() {
    const [session, body] = [open("other.test"), "<KEY>".padEnd(20_000)];
    await status(session.request({ ":path": "/" }));
    await each(20, async () => count(await status(session.request({ ":method": "POST", ":path": "/", "content-length": body.length }).end(body))));
  },
  /** Sends a short body with a placeholder, and sends `GOAWAY` between the headers and the body. */
  async "goaway-before-body"() {
    const session = open("other.test");
    await status(session.request({ ":path": "/" }).resume());
    const stream = session.request({ ":method": "POST", ":path": "/", "content-length": 5 });
    const outcome = status(stream);
    await setTimeout(50);
    session.close();
    await setTimeout(200);
    stream.end("<KEY>");
    count(await outcome);
  },
  /** Sends requests without a pause on one connection of each HTTP version, until the server asks it to disconnect. */
  async busy() {
    const agent = new https.Agent({ keepAlive: true, secureContext, servername: "allowed.test" });
    const overHttp1 = async () => {
      const [response] = await once(https.request({ agent, method: "POST", host: process.argv[3], headers: { host: "allowed.test" } }).end("x"), "response");
      await response.toArray();
      return response.headers.connection === "close" && "connection: close";
    };
    const session = open("allowed.test");
    const overHttp2 = async () => {
      const outcome = await status(session.request({ ":method": "POST", ":path": "/" }).end("x").resume());
      return outcome !== 200 ? outcome : session.closed && "goaway";
    };
    await each(2, async (index) => {
      let end = await [overHttp1, overHttp2][index]();
      fs.writeFileSync("ready", "");
      for (const started = Date.now(); !end && Date.now() - started < 60_000; ) end = await [overHttp1, overHttp2][index]().catch(() => "failed");
      count(end);
    });
  },
  /** Opens two streams on one connection, and counts how each ends. */
  async "two-streams"() {
    const session = open("allowed.test");
    const streams = ["/events?kept", "/hold"].map((path) => session.request({ ":path": path }).on("error", () => {}));
    await Promise.all(streams.map(status));
    fs.writeFileSync("ready", "");
    const ended = (stream) => new Promise((resolve) => stream.resume().on("close", () => resolve(stream.rstCode)));
    const [kept, revoked] = streams.map(ended);
    count(`revoked ${await revoked}`);
    fs.writeFileSync("release", "");
    count(`kept ${await kept}`);
  },
  /** Sends bodies that match, exceed and fall short of their `content-length`, to a server that checks nothing. */
  async "wrong-lengths"() {
    const session = open("allowed.test", 7443);
    const send = (length, body) => session.request({ ":method": "POST", ":path": "/", "content-length": length }).on("error", () => {}).end(body);
    send(6, "honest");
    for (const stream of [send(1, "smuggled"), send(100, "truncated")]) await status(stream).then(() => count(`reset ${stream.rstCode}`));
  },
  async unread() {
    const session = open("allowed.test");
    await each(50, async () => count(await status(session.request({ ":path": "/endless" }))));
    await each(320, async () => {
      const socket = tls.connect({ secureContext, host: "allowed.test", port: 443, servername: "allowed.test" }).on("error", () => {});
      socket.write("GET /endless HTTP/1.1\r\nHost: allowed.test\r\n\r\n");
      await once(socket, "readable");
      count("unread");
    });
    await setTimeout(3000);
    await pause();
  },
  async names() {
    await each(8, async (worker) => {
      for (let name = 0; name < 150; name++) {
        const socket = tls.connect({ secureContext, host: "a.shop.test", port: 443, servername: `n${worker}-${name}.shop.test` });
        count(await once(socket, "secureConnect").then(() => "certified", () => "failed"));
        socket.destroy();
      }
    });
  },
  async resets() {
    for (let connection = 0; connection < 100; connection++) {
      const session = open("allowed.test");
      await status(session.request({ ":path": "/" }));
      await each(100, () => {
        const stream = session.request({ ":path": "/hold" });
        stream.close(http2.constants.NGHTTP2_CANCEL);
        return status(stream).then(() => count("reset"));
      });
      session.destroy();
    }
  },
  /** Sends requests until the test creates the file `release`, and counts each distinct body. */
  async echoes() {
    await each(6, async (worker) => {
      const session = open(["allowed.test", "a.shop.test", "other.test"][worker % 3]);
      for (let attempts = 0; attempts < 20_000 && !fs.existsSync("release"); attempts++) {
        count((await session.request({ ":path": "/echo" }).toArray()).join(""));
      }
    });
  },
};

await floods[process.argv[2]]();
console.log(JSON.stringify(counts));
process.exit();
