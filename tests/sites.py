"""Serves a Python index, an npm registry and a git repository over HTTP and HTTPS. It creates them when it starts."""

import http.server
import io
import json
import os
import pathlib
import ssl
import subprocess
import tarfile
import threading
import warnings
import zipfile

subprocess.run(
    "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -subj /CN=lab -keyout key.pem -out cert.pem"
    " -addext basicConstraints=critical,CA:FALSE -addext subjectAltName=DNS:allowed.test,DNS:blocked.test,DNS:other.test"
    " && git init -q work && git -C work -c user.name=lab -c user.email=lab@lab.test commit -q --allow-empty -m first"
    " && git clone -q --bare work www/repo.git && git -C www/repo.git update-server-info",
    shell=True,
    check=True,
    capture_output=True,
)
www = pathlib.Path("www")
(www / "hello").write_text("hello")
(www / "simple/demo").mkdir(parents=True)
(www / "simple/demo/index.html").write_text('<a href="https://other.test/demo-1.0-py3-none-any.whl">demo-1.0-py3-none-any.whl</a>')
with zipfile.ZipFile(www / "demo-1.0-py3-none-any.whl", "w") as wheel:
    wheel.writestr("demo-1.0.dist-info/METADATA", "Metadata-Version: 2.1\nName: demo\nVersion: 1.0\n")
    wheel.writestr("demo-1.0.dist-info/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n")
    wheel.writestr("demo-1.0.dist-info/RECORD", "")
package = {"name": "demo", "version": "1.0.0"}
with tarfile.open(www / "demo-1.0.0.tgz", "w:gz") as tarball:
    entry = tarfile.TarInfo("package/package.json")
    entry.size = len(json.dumps(package))
    tarball.addfile(entry, io.BytesIO(json.dumps(package).encode()))
version = {**package, "dist": {"tarball": "https://allowed.test/demo-1.0.0.tgz"}}
(www / "demo").write_text(json.dumps({"name": "demo", "dist-tags": {"latest": "1.0.0"}, "versions": {"1.0.0": version}}))


class Handler(http.server.SimpleHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_POST(self) -> None:
        (www / "posted").write_bytes(self.rfile.read(int(self.headers["Content-Length"])))
        self.send_response(204)
        self.end_headers()

    def log_message(self, *_: object) -> None:
        pass


class Server(http.server.ThreadingHTTPServer):
    def handle_error(self, *_: object) -> None:
        pass

    def server_bind(self) -> None:
        # The base class looks up its own name, which the lab has no resolver for.
        self.socket.bind(self.server_address)


context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
context.load_cert_chain("cert.pem", "key.pem")
context.set_ciphers("DEFAULT:@SECLEVEL=0")
with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)
    context.minimum_version = ssl.TLSVersion.TLSv1
server_names = pathlib.Path("server-names").resolve()


def note_name(_socket: object, name: str | None, _context: object) -> None:
    with server_names.open("a") as file:
        print(name, file=file)


context.sni_callback = note_name
www = www.resolve()
os.chdir(www)
plain, secure = (Server(("0.0.0.0", port), Handler) for port in (80, 443))
secure.socket = context.wrap_socket(secure.socket, server_side=True, do_handshake_on_connect=False)
threading.Thread(target=plain.serve_forever, daemon=True).start()
secure.serve_forever()
