"""A WebSocket on port 9443: `websocket.py serve`, or `websocket.py call`, which prints what comes back."""

import asyncio
import pathlib
import ssl
import sys

from websockets.asyncio import client
from websockets.sync import server


def handle(connection):
    sent = connection.request.headers.get("Authorization", "none")
    pathlib.Path("websocket-received").write_text(sent)
    connection.send(sent)
    connection.send([sent[:10], sent[10:15], sent[15:]])
    for message in connection:
        connection.send(message)


# The library's threaded client sometimes hangs in its TLS handshake even without a proxy, so this uses the asyncio one.
async def call():
    async with client.connect("wss://allowed.test:9443/", max_size=None) as socket:
        print(await socket.recv(), await socket.recv(), sep="\n")
        for message in ("ends in s", "x" * (2 << 20)):
            await socket.send(message)
            print(await socket.recv() == message)


if sys.argv[1] == "serve":
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain("cert.pem", "key.pem")
    server.serve(handle, "0.0.0.0", 9443, ssl=context, max_size=None).serve_forever()
else:
    asyncio.run(asyncio.wait_for(call(), 60))
