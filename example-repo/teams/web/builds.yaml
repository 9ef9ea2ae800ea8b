namespace: web
include: [../../common/baseline.yaml]
egress:
  - {action: allow, target: "@npm"}
