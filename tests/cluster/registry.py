"""Answers the node's image pulls from the images that it already has.

The kubelet pulls an image without a tag, such as `busybox`, every time. containerd then asks only for the digest of
the manifest, because it has the content."""

import http.server
import subprocess
import sys
import urllib.parse


def ctr(*arguments: str) -> bytes:
    return subprocess.run(["ctr", "-n", "k8s.io", *arguments], capture_output=True, check=True, timeout=30).stdout


class Registry(http.server.BaseHTTPRequestHandler):
    def do_HEAD(self) -> None:
        url = urllib.parse.urlsplit(self.path)
        repository, _, tag = url.path.removeprefix("/v2/").partition("/manifests/")
        wanted = f"{dict(urllib.parse.parse_qsl(url.query)).get('ns')}/{repository}:{tag}"
        for line in ctr("images", "list").decode().splitlines():
            reference, media_type, digest, *_ = line.split()
            if reference == wanted:
                self.send_response(200)
                self.send_header("Content-Type", media_type)
                self.send_header("Docker-Content-Digest", digest)
                self.send_header("Content-Length", str(len(ctr("content", "get", digest))))
                self.end_headers()
                return
        self.send_error(404)


http.server.ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), Registry).serve_forever()
