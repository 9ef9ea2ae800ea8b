// Ends an upload early, between the head and the body of the response, as curl does: `short_upload.mjs HOST`.

import { once } from "node:events";
import http2 from "node:http2";

const session = http2.connect(`https://${process.argv[2]}`);
const upload = session.request({ ":method": "POST", ":path": "/refuse-in-parts", "content-length": 1000 });
const [headers] = await once(upload, "response");
await new Promise((resolve) => upload.end(resolve));
// The server sends the body when it receives this ping.
session.ping(() => {});
console.log(headers[":status"], (await upload.toArray()).join(""));
process.exit();
