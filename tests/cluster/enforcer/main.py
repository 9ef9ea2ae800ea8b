"""A stand-in NetworkPolicy enforcer. Like kube-router, it learns of a pod only when the API has the pod's IP address.

usage: main.py API_URL SETTINGS_FILE

The file is a JSON object with any of the fields of `Settings`, and may be replaced at any time. Each line of the log
starts with the seconds since the epoch, and is written once the rules are in the kernel:

    1700000000.123 learned NAMESPACE/POD      the pod can now be restricted, and allowed as a peer
    1700000000.123 enforcing NAMESPACE/POD    a policy restricts the pod for the first time
    1700000000.123 settings JSON              these settings are active"""

import json
import subprocess
import sys
import threading
import time
from dataclasses import dataclass
from pathlib import Path

from api import Object, Watch
from rules import View, ruleset

POLL_SECONDS = 0.05


@dataclass
class Settings:
    # A change applies to the pods that are still waiting, and never makes the enforcer forget a pod.
    late_seconds: float = 0
    drops: bool = False
    leaves_node_open: bool = False
    is_off: bool = False


def log(text: str) -> None:
    sys.stderr.write(f"{time.time():.3f} {text}\n")


def has_own_address(pod: Object) -> bool:
    is_live = pod["status"].get("phase") in ("Pending", "Running")
    return is_live and "podIP" in pod["status"] and not pod["spec"].get("hostNetwork")


class Enforcer:
    def __init__(self) -> None:
        self.first_seen: dict[str, float] = {}
        self.known: set[str] = set()
        self.logged: set[tuple[str, str]] = set()
        self.loaded = ""

    def known_pods(self, pods: list[Object], late_seconds: float) -> list[Object]:
        now = time.monotonic()
        by_uid = {pod["metadata"]["uid"]: pod for pod in pods if has_own_address(pod)}
        self.known.update(uid for uid in by_uid if now >= self.first_seen.setdefault(uid, now) + late_seconds)
        return [pod for uid, pod in by_uid.items() if uid in self.known]

    def log_once(self, event: str, pod: Object) -> None:
        metadata = pod["metadata"]
        if (event, metadata["uid"]) not in self.logged:
            self.logged.add((event, metadata["uid"]))
            log(f"{event} {metadata['namespace']}/{metadata['name']}")

    def enforce(self, view: View, settings: Settings) -> None:
        wanted = ruleset(view, settings.drops, settings.leaves_node_open)
        if wanted != self.loaded:
            subprocess.run(["nft", "-f", "-"], input=wanted, text=True, check=True, timeout=30)
            self.loaded = wanted
        for pod in view.pods:
            self.log_once("learned", pod)
            if view.selecting(pod, "egress") or view.selecting(pod, "ingress"):
                self.log_once("enforcing", pod)


def main(api: str, settings_file: Path) -> None:
    changed = threading.Event()
    paths = ["api/v1/pods", "apis/networking.k8s.io/v1/networkpolicies", "api/v1/namespaces"]
    pods, policies, namespaces = (Watch(f"{api}/{path}", changed) for path in paths)
    enforcer = Enforcer()
    last_view, last_text = None, None
    while True:
        changed.wait(POLL_SECONDS)
        changed.clear()
        text = settings_file.read_text().strip() if settings_file.exists() else "{}"
        settings = Settings(**json.loads(text))
        known = enforcer.known_pods(pods.objects(), settings.late_seconds)
        view = View(known, [] if settings.is_off else policies.objects(), namespaces.objects())
        if (view, text) == (last_view, last_text):
            continue
        try:
            enforcer.enforce(view, settings)
        except subprocess.SubprocessError as error:
            log(f"retrying nft: {error}")
            time.sleep(1)
            continue
        if text != last_text:
            log(f"settings {text}")
        last_view, last_text = view, text


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
