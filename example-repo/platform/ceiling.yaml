# The most that any policy may allow.
tier: restricted
egress:
  - {action: allow, target: "@pypi"}
  - {action: allow, target: "@npm"}
  - {action: allow, target: "*.example", ports: [443]}
  - {action: allow, target: api.github.com, ports: [443], http: [{methods: [GET]}]}
