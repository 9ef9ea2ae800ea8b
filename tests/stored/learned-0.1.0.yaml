# Learned from what a workload did, wanted or not. Review every rule.
tier: isolated
defaultAction: deny
egress:
  - {action: allow, target: allowed.test, ports: [22]} # 1 connection
  - {action: allow, target: other.test, ports: [8000]} # 1 connection
  - {action: allow, target: "203.0.113.99", ports: [5432]} # 1 connection
