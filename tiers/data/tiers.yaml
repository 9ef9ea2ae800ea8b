# Every tier also allows the cluster's DNS. The profile says where that is.
defaultTier: restricted
tiers:
  isolated:
    defaultAction: deny
  restricted:
    defaultAction: deny
    egress: &platform
      - {action: allow, pods: {namespace: inference, labels: {app: vllm}}, ports: [8000]}
      - {action: allow, pods: {namespace: monitoring, labels: {app: otel-collector}}, ports: [4317, 4318]}
  internet:
    defaultAction: allow
    egress: *platform
