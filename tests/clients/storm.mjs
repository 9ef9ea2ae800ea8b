// Bounded floods of decrypted traffic: `storm.mjs KIND`. It prints how many tries ended in each way, as JSON.

import { once } from "node:events";
import fs from "node:fs";
import http2 from "node:http2";
import { setTimeout } from "node:timers/promises";
import tls from "node:tls";

const [counts, secureContext] = [{}, tls.createSecureContext()];
const count = (outcome) => (counts[outcome] = (counts[outcome] ?? 0) + 1);
const each = (length, work) => Promise.all(Array.from({ length }, (_, index) => work(index)));

function open(name) {
  const createConnection = () => tls.connect({ secureContext, host: process.argv[3] ?? name, port: 443, servername: name, ALPNProtocols: ["h2"] });
  return http2.connect(`https://${name}`, { createConnection, maxSessionMemory: 1000 }).on("error", () => {});
}

/** Ends with the response's status, or with `failed`. */
function status(stream) {
  return new Promise((resolve) => {
    stream.on("response", (headers) => resolve(headers[":status"])).on("error", () => {}).on("close", () => resolve("failed"));
  });
}

const storms = {
  async streams() {
    for (let connection = 0; connection < 250; connection++) {
      const session = open("allowed.test");
      await each(40, async () => count(await status(session.request({ ":path": "/hold" }))));
    }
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
  /** Until the test makes the file `release`. It counts each body. */
  async echoes() {
    await each(6, async (worker) => {
      const session = open(["allowed.test", "a.shop.test", "other.test"][worker % 3]);
      for (let tries = 0; tries < 20_000 && !fs.existsSync("release"); tries++) {
        count((await session.request({ ":path": "/echo" }).toArray()).join(""));
      }
    });
  },
};

await storms[process.argv[2]]();
console.log(JSON.stringify(counts));
process.exit();
