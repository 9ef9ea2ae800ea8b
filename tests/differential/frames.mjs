// Prints what an HTTP/2 client learns from the Node server besides responses: `frames.mjs HOST`.

import { once } from "node:events";
import http2 from "node:http2";

const options = { settings: { initialWindowSize: 1000, headerTableSize: 0 }, paddingStrategy: http2.constants.PADDING_STRATEGY_ALIGNED };
const session = http2.connect(`https://${process.argv[2]}`, options);
const get = (path) => session.request({ ":path": path }).on("error", () => {});
const text = async (stream) => (await stream.toArray()).join("");
const closed = (stream) => new Promise((resolve) => stream.resume().on("close", resolve));

console.log("stream limit", (await once(session, "remoteSettings"))[0].maxConcurrentStreams);
console.log("ping", await new Promise((resolve) => session.ping(Buffer.from("12345678"), (_error, _time, payload) => resolve(`${payload}`))));
console.log("target", await text(get('/raw/`<>?q=stars:>100&r="a"')));
console.log("small window", Buffer.concat(await get("/bytes?size=10000&piece=33").toArray()).length);

const hinted = get("/hints");
hinted.on("headers", (headers) => console.log("early", headers[":status"], headers.link));
hinted.on("trailers", (trailers) => console.log("trailer", trailers["x-sum"]));
await closed(hinted);

for (const code of [http2.constants.NGHTTP2_REFUSED_STREAM, http2.constants.NGHTTP2_INTERNAL_ERROR]) {
  const stream = session.request({ ":method": "PUT", ":path": `/reset?code=${code}` }).on("error", () => {});
  await closed(stream.end("x"));
  console.log("reset", stream.rstCode);
}

// The server adds the code of the client's reset to its limit.
const held = get("/hold");
await once(held, "data");
held.close(http2.constants.NGHTTP2_CANCEL);
console.log("new stream limit", (await once(session, "remoteSettings"))[0].maxConcurrentStreams);

// The server sends GOAWAY after the first request, so it does not serve the second.
session.once("goaway", (code, last) => console.log("goaway", code, last));
const [last, unserved] = [get("/leave"), get("/bytes?size=60000")];
console.log(...(await Promise.all([text(last), closed(unserved).then(() => unserved.rstCode)])));
process.exit();
