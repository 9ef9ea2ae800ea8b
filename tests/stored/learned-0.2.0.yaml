# Learned from what a workload did, wanted or not. Review every rule.
defaultAction: deny
egress:
  - {action: allow, target: allowed.test, ports: [443]} # 1 connection
  - {action: allow, target: other.test, ports: [443]} # 1 lookup, no connection: the port is a guess
  - {action: allow, target: a.shop.test, ports: [80]} # 1 connection
  - {action: allow, target: b.shop.test, ports: [443]} # 1 connection
  - {action: allow, target: "203.0.113.1", ports: [8000]} # 1 connection
