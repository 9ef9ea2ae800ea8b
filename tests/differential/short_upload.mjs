// Ends an upload early, between the head and the body of the response, as curl does: `short_upload.mjs HOST PATH`.

import { once } from "node:events";
import http2 from "node:http2";

const session = http2.connect(`https://${process.argv[2]}`);
const upload = session.request({ ":method": "POST", ":path": process.argv[3], "content-length": 1000 });
let body = "";
upload.on("data", (data) => (body += data));
const ending = once(upload, "end").then(() => "ended", () => `reset ${upload.rstCode}`);
const [headers] = await once(upload, "response");
await new Promise((resolve) => upload.end(resolve));
// `/refuse-in-parts` sends the body when it receives this ping.
session.ping(() => {});
const outcome = await ending;
console.log(headers[":status"], body, outcome);
process.exit();
