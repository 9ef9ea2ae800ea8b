"""Evaluates pods against a ValidatingAdmissionPolicy, with Google's C++ implementation of CEL.

Reads {"policy": ..., "requests": [{"object": ..., "oldObject": ...}]} and prints, for each request, the messages of
the validations that failed. It stands in for the API server's admission plugin, so it runs the conditions, variables
and validations in that order. An expression that does not compile or that fails ends the run with an error.
"""

import json
import sys

from cel_expr_python import cel
from cel_expr_python.ext import ext_optional

ENVIRONMENT = cel.NewEnv(
    variables={name: cel.Type.DYN for name in ("object", "oldObject", "variables")},
    extensions=[ext_optional.ExtOptional()],
)


def compiled(entries, boolean):
    programs = [(entry, ENVIRONMENT.compile(entry["expression"])) for entry in entries]
    for entry, program in programs:
        # The API server refuses a condition or a validation that is not known to be a bool.
        if boolean and program.return_type() != cel.Type.BOOL:
            sys.exit(f"not a bool: {entry}")
    return programs


def evaluate(entry, program, data):
    result = program.eval(data=data)
    if result.type() == cel.Type.ERROR:
        sys.exit(f"{result.value()}\nin {entry}\non {json.dumps(data)}")
    return result.plain_value()


def main():
    task = json.load(sys.stdin)
    spec = task["policy"]["spec"]
    conditions = compiled(spec["matchConditions"], boolean=True)
    variables = compiled(spec["variables"], boolean=False)
    validations = compiled(spec["validations"], boolean=True)

    def failed_validations(request):
        if not all([evaluate(entry, program, request) for entry, program in conditions]):
            return []
        data = {**request, "variables": {}}
        for entry, program in variables:
            data["variables"][entry["name"]] = evaluate(entry, program, data)
        return [entry["message"] for entry, program in validations if not evaluate(entry, program, data)]

    json.dump([failed_validations(request) for request in task["requests"]], sys.stdout)


main()
