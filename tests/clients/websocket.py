"""A WebSocket on port 9443: `websocket.py serve`, or `websocket.py call`, which prints what comes back."""

import pathlib
import ssl
import sys

from websockets.sync import client, server


def handle(connection):
    sent = connection.request.headers.get("Authorization", "none")
    pathlib.Path("websocket-received").write_text(sent)
    connection.send(sent)
    connection.send([sent[:10], sent[10:15], sent[15:]])
    for message in connection:
        connection.send(message)


if sys.argv[1] == "serve":
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain("cert.pem", "key.pem")
    server.serve(handle, "0.0.0.0", 9443, ssl=context, max_size=None).serve_forever()
else:
    with client.connect("wss://allowed.test:9443/", max_size=None) as socket:
        print(socket.recv(20), socket.recv(20), sep="\n")
        for message in ("ends in s", "x" * (2 << 20)):
            socket.send(message)
            print(socket.recv(20) == message)
