audit: true
wildcard_apex: false
description: |
  Two lines,
  "quoted".
egress:
  - &first {action: allow, target: "*.bücher.test", ports: &web [80-90, 53/udp, {port: 1, endPort: 9, protocol: sctp}]}
  - {action: deny, target: "::ffff:10.0.0.1/104", except: [10.0.0.7], ports: *web} # egress-ignore: host-bits
  - *first
---
allowList: [a.test, "2001:db8::/32"]
