apiVersion: v1
kind: Namespace
metadata:
  name: sandbox
  labels:
    # The other levels refuse the sidecar's NET_ADMIN.
    pod-security.kubernetes.io/enforce: privileged
    # The admission policy keeps every other container at the level baseline.
    egress-compile/baseline: "true"
