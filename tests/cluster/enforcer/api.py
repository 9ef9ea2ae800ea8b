"""Keeps a current copy of one kind of Kubernetes object, by listing and then watching it."""

import http.client
import json
import sys
import threading
import time
import urllib.request
from typing import Any

Object = dict[str, Any]


class Watch:
    def __init__(self, url: str, changed: threading.Event) -> None:
        self.url = url
        self.changed = changed
        self.listed = threading.Event()
        # This is replaced and never changed in place, so another thread may read it.
        self.by_uid: dict[str, Object] = {}
        threading.Thread(target=self.run, daemon=True).start()

    def objects(self) -> list[Object]:
        self.listed.wait()
        return [item for _, item in sorted(self.by_uid.items())]

    def run(self) -> None:
        """While the API server does not answer, the last copy stays in use."""
        while True:
            try:
                self.list_and_watch()
            except (OSError, ValueError, http.client.HTTPException) as error:
                sys.stderr.write(f"{time.time():.3f} retrying {self.url}: {error}\n")
                time.sleep(0.2)

    def list_and_watch(self) -> None:
        with urllib.request.urlopen(self.url, timeout=10) as response:
            listing = json.load(response)
        self.by_uid = {item["metadata"]["uid"]: item for item in listing["items"]}
        self.listed.set()
        self.changed.set()
        query = f"watch=true&timeoutSeconds=60&resourceVersion={listing['metadata']['resourceVersion']}"
        with urllib.request.urlopen(f"{self.url}?{query}", timeout=70) as response:
            for event in map(json.loads, response):
                item = event["object"]
                if event["type"] == "ERROR":
                    raise ValueError(item.get("message"))
                by_uid = self.by_uid | {item["metadata"]["uid"]: item}
                if event["type"] == "DELETED":
                    del by_uid[item["metadata"]["uid"]]
                self.by_uid = by_uid
                self.changed.set()
