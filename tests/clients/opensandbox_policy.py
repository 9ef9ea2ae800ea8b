"""Drives the sidecar's API with OpenSandbox's published client, and prints the policy after each step."""

import json
import sys

from opensandbox.config import ConnectionConfigSync
from opensandbox.models.sandboxes import NetworkRule, SandboxEndpoint
from opensandbox.sync.adapters.egress_adapter import EgressAdapterSync

endpoint = SandboxEndpoint(endpoint=sys.argv[1], headers={"OPENSANDBOX-EGRESS-AUTH": sys.argv[2]})
client = EgressAdapterSync(ConnectionConfigSync(protocol="http"), endpoint)


def show() -> None:
    print(json.dumps(client.get_policy().model_dump(by_alias=True, exclude_none=True), separators=(",", ":")))


show()
client.patch_rules(
    [NetworkRule(action="allow", target="other.test"), NetworkRule(action="allow", target="203.0.113.0/28", ports=[8000, 8001, 8002])]
)
show()
client.delete_rules(["allowed.test", "unknown.test"])
show()
