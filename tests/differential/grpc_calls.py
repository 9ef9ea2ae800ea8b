"""A gRPC server and client on port 443: `grpc_calls.py serve ADDRESS`, or `grpc_calls.py call HOST`, which prints the
result of each kind of call."""

import hashlib
import pathlib
import threading
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import grpc

CONTENT = pathlib.Path("content").read_bytes()


def fail(_request, context):
    context.set_trailing_metadata([("detail-bin", b"\x00\xff%41")])
    context.abort(grpc.StatusCode.FAILED_PRECONDITION, "100% wröng")


def never_answer(request, context):
    """Returns only after the call has ended, so the client's deadline always passes first."""
    ended = threading.Event()
    if context.add_callback(ended.set):
        ended.wait(60)
    return request


def serve(address):
    methods = {
        "echo": grpc.unary_unary_rpc_method_handler(lambda request, _context: request),
        "slow": grpc.unary_unary_rpc_method_handler(never_answer),
        "fail": grpc.unary_unary_rpc_method_handler(fail),
        "events": grpc.unary_stream_rpc_method_handler(lambda _request, _context: (CONTENT[at : at + 30] for at in range(3000))),
        "endless": grpc.unary_stream_rpc_method_handler(lambda _request, _context: (CONTENT[:100_000] for _ in range(1000))),
        "chat": grpc.stream_stream_rpc_method_handler(lambda requests, _context: requests),
    }
    handlers = [grpc.method_handlers_generic_handler("lab", methods)]
    server = grpc.server(ThreadPoolExecutor(32), handlers, options=[("grpc.max_concurrent_streams", 20)])
    keys = [pathlib.Path(name).read_bytes() for name in ("key.pem", "cert.pem")]
    server.add_secure_port(f"{address}:443", grpc.ssl_server_credentials([keys]))
    server.start()
    server.wait_for_termination()


def digest(messages):
    return hashlib.sha256(b"".join(messages)).hexdigest()


def call(host):
    channel = grpc.secure_channel(f"{host}:443", grpc.ssl_channel_credentials())
    echo = channel.unary_unary("/lab/echo")
    print("large", digest([echo(CONTENT[:3_000_000], timeout=60)]))
    many = [echo.future(CONTENT[:size], timeout=60) for size in range(150)]
    print("past the limit", digest(reply.result() for reply in many))
    events = channel.unary_stream("/lab/events")(b"", timeout=60)
    time.sleep(0.5)
    print("events", digest(events))
    unread = [channel.unary_stream("/lab/endless")(b"", timeout=60) for _ in range(4)]
    time.sleep(0.5)
    print("beside unread", digest(channel.stream_stream("/lab/chat")(iter([b"a", b"", CONTENT[:200_000]]), timeout=60)))
    print("cancelled", [(stream.cancel(), stream.code().name) for stream in unread])
    for method, timeout in (("fail", 60), ("slow", 0.5), ("absent", 60)):
        try:
            channel.unary_unary(f"/lab/{method}")(b"", timeout=timeout)
        except grpc.RpcError as error:
            print(method, error.code().name, *([error.details(), list(error.trailing_metadata())] if method == "fail" else []))


{"serve": serve, "call": call}[sys.argv[1]](sys.argv[2])
