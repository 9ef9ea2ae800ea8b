name: agent
namespace: sandbox
layout: gateway
gateway: {address: 10.43.0.200, replicas: 3}
egress:
  - {action: allow, target: allowed.test, ports: [80, 443]}
  - {action: allow, target: "*.shop.test", ports: [443]}
