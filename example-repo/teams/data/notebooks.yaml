namespace: data
include: [../../common/baseline.yaml]
egress:
  - {action: allow, target: "@pypi"}
  - {action: allow, target: vendor.example, ports: [443], expires: 2027-01-31, owner: data-team}
