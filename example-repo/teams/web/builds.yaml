namespace: web
include: [../../shared/baseline.yaml]
egress:
  - {action: allow, target: "@npm"}
