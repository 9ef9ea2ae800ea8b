"""Calls the API with the published client of sandbox0. The input lists methods and their arguments."""

import json
import sys

from sandbox0 import APIError, Client
from sandbox0.apispec.models import CredentialSourceWriteRequest, SandboxNetworkPolicy
from sandbox0.apispec.types import UNSET


def to_model(model, keys):
    """`from_dict` turns a missing list into an empty one, and for bindings the two mean different things."""
    value = model.from_dict(keys)
    if model is SandboxNetworkPolicy and "credentialBindings" not in keys:
        value.credential_bindings = UNSET
    return value


client = Client(token="sesame", base_url="http://10.42.0.2:18080")
for method, *arguments in json.load(sys.stdin):
    target, model = (client.sandbox("one"), SandboxNetworkPolicy) if "network" in method else (client, CredentialSourceWriteRequest)
    try:
        result = getattr(target, method)(*[to_model(model, value) if isinstance(value, dict) else value for value in arguments])
    except APIError as error:
        result = error.status_code
    print(json.dumps(result, default=lambda model: model.to_dict()))
