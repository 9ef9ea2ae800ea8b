"""A gRPC server and client on port 50051: `rpc.py serve`, or `rpc.py call`, which prints the result of each kind of
call."""

import pathlib
import queue
import sys
from concurrent.futures import ThreadPoolExecutor

import grpc


def whoami(_request, context):
    sent = dict(context.invocation_metadata()).get("authorization", "none")
    pathlib.Path("rpc-received").write_text(sent)
    context.set_trailing_metadata([("echo", sent), ("grpc-status-details-bin", b"\x12" + sent.encode())])
    return sent.encode()


def packed(request, context):
    context.set_compression(grpc.Compression.Gzip)
    return whoami(request, context) * 100


def fail(_request, context):
    context.abort(grpc.StatusCode.NOT_FOUND, "no such thing")


def serve():
    methods = {name.__name__: grpc.unary_unary_rpc_method_handler(name) for name in (whoami, packed, fail)}
    methods["chat"] = grpc.stream_stream_rpc_method_handler(lambda requests, _context: requests)
    server = grpc.server(ThreadPoolExecutor(4), [grpc.method_handlers_generic_handler("lab", methods)])
    keys = [pathlib.Path(name).read_bytes() for name in ("key.pem", "cert.pem")]
    server.add_secure_port("0.0.0.0:50051", grpc.ssl_server_credentials([keys]))
    server.start()
    server.wait_for_termination()


def call():
    channel = grpc.secure_channel("allowed.test:50051", grpc.ssl_channel_credentials())
    reply, finished = channel.unary_unary("/lab/whoami").with_call(b"", timeout=20)
    trailers = dict(finished.trailing_metadata())
    print(reply.decode(), trailers["echo"], trailers["grpc-status-details-bin"][1:].decode(), sep=" | ")
    for method in ("fail", "packed"):
        try:
            print(channel.unary_unary(f"/lab/{method}")(b"", timeout=20))
        except grpc.RpcError as error:
            print(error.code().name, error.details() if method == "fail" else "packed")
    # Each message waits for the reply to the previous one, and ends with what could be the start of the secret.
    outgoing = queue.Queue()
    replies = channel.stream_stream("/lab/chat")(iter(outgoing.get, None), timeout=20)
    for message in (b"one s", b"two s3"):
        outgoing.put(message)
        print(next(replies).decode())
    outgoing.put(None)
    print(list(replies), replies.code().name)


{"serve": serve, "call": call}[sys.argv[1]]()
