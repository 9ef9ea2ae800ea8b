"""The servers of the stand-in internet: HTTP on ports 80 and 8080, HTTPS on 443, and an echo on 22 and 5432.

/stream/N sends a line a second for N seconds. /OWNER/NAME.git is a repository that takes pushes, with any password.
Each request is a line of JSON in log/requests.log, with its credentials."""

import http.server
import json
import os
import socketserver
import ssl
import subprocess
import sys
import threading
import time

STATE = sys.argv[1]
REPOSITORIES = f"{STATE}/repositories"
LOG = open(f"{STATE}/log/requests.log", "ab", buffering=0)
TLS = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
TLS.load_cert_chain(f"{STATE}/site.crt", f"{STATE}/site.key")


class Server(socketserver.ThreadingTCPServer):
    daemon_threads = True
    request_queue_size = 512


class Echo(socketserver.BaseRequestHandler):
    def handle(self) -> None:
        while data := self.request.recv(4096):
            self.request.sendall(data)


class Site(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def setup(self) -> None:
        if self.request.getsockname()[1] == 443:
            self.request = TLS.wrap_socket(self.request, server_side=True)
        super().setup()

    def log_request(self, code: int | str = "-", size: int | str = "-") -> None:
        """Does nothing, because `record` logs each request before it is answered."""

    def record(self) -> None:
        line = {
            "time": round(time.time(), 3),
            "host": self.headers.get("Host"),
            "method": self.command,
            "path": self.path,
            "authorization": self.headers.get("Authorization"),
            "apiKey": self.headers.get("X-Api-Key"),
        }
        LOG.write(f"{json.dumps(line)}\n".encode())

    def reply(self, status: int, headers: dict[str, str], body: bytes) -> None:
        self.send_response(status)
        for name, value in {"Content-Length": str(len(body)), **headers}.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def stream(self, seconds: int) -> None:
        self.reply(200, {"Content-Length": str(5 * seconds)}, b"")
        for second in range(seconds):
            self.wfile.write(b"%4d\n" % second)
            time.sleep(1)

    def git(self, path: str, query: str, body: bytes) -> None:
        if "Authorization" not in self.headers:
            self.reply(401, {"WWW-Authenticate": "Basic"}, b"")
            return
        subprocess.run(["git", "init", "-q", "--bare", f"{REPOSITORIES}{path.split('.git/')[0]}.git"], check=True)
        variables = {
            "GIT_PROJECT_ROOT": REPOSITORIES,
            "GIT_HTTP_EXPORT_ALL": "1",
            "REMOTE_USER": "user",
            "PATH_INFO": path,
            "QUERY_STRING": query,
            "REQUEST_METHOD": self.command,
            "CONTENT_TYPE": self.headers.get("Content-Type", ""),
        }
        backend = subprocess.run(["git", "http-backend"], env=os.environ | variables, input=body, capture_output=True)
        head, _, answer = backend.stdout.partition(b"\r\n\r\n")
        self.reply(200, dict(line.split(": ", 1) for line in head.decode().split("\r\n")), answer)

    def do_GET(self) -> None:
        self.record()
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        path, _, query = self.path.partition("?")
        if path.startswith("/stream/"):
            self.stream(int(path.removeprefix("/stream/")))
        elif ".git/" in path:
            self.git(path, query, body)
        else:
            self.reply(200, {}, f"hello from {self.headers.get('Host')} key={self.headers.get('X-Api-Key')}\n".encode())

    do_HEAD = do_POST = do_PUT = do_PATCH = do_DELETE = do_GET


for port, handler in {80: Site, 8080: Site, 443: Site, 22: Echo, 5432: Echo}.items():
    threading.Thread(target=Server(("", port), handler).serve_forever).start()
