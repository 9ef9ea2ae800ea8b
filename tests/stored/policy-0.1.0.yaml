name: agent
namespace: sandbox
description: Every key that a policy of 0.1.0 may have.
podSelector: {app: agent}
defaultAction: deny
wildcardApex: false
inspect: true
audit: false
requireFullIsolation: true
egress:
  - {action: deny, target: x.allowed.test}
  - {action: allow, target: "*.allowed.test", ports: [443], description: a note}
  - {action: allow, target: db.test, within: [10.20.0.0/16], ports: [{port: 5432, protocol: tcp}]}
  - {action: allow, target: 203.0.113.0/28, except: [203.0.113.7], ports: [8000-8100, 123/udp]}
  - {action: allow, target: "2001:db8::/120"}
  - {action: allow, pods: {namespace: data, labels: {app: redis}}, ports: [6379]}
  - {action: deny, ports: [8050]}
tests:
  - {to: "a.allowed.test:443", expect: allow}
  - {to: "db.test:5432", address: 10.21.0.1, expect: deny}
