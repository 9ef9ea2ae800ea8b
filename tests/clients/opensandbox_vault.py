"""Calls the credential vault with the published client of OpenSandbox. The input lists methods and their keywords."""

import json
import sys

from opensandbox.config import ConnectionConfigSync
from opensandbox.exceptions import SandboxApiException
from opensandbox.models.sandboxes import SandboxEndpoint
from opensandbox.sync.adapters.egress_adapter import EgressAdapterSync

endpoint = SandboxEndpoint(endpoint="10.42.0.2:18080", headers={"OPENSANDBOX-EGRESS-AUTH": "sesame"})
client = EgressAdapterSync(ConnectionConfigSync(protocol="http"), endpoint)
for method, keywords in json.load(sys.stdin):
    try:
        result = getattr(client, method)(**keywords)
    except SandboxApiException as error:
        result = error.status_code
    print(json.dumps(result, default=lambda model: model.model_dump(by_alias=True, exclude_none=True)))
