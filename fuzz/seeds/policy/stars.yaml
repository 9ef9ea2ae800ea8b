egress:
  - {action: deny, target: "*.a.test", depth: 1}
  - {action: allow, target: "*.s3.*.a.test", ports: [443]}
  - {action: allow, target: "@pypi"}
