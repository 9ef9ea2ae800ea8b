name: agent
namespace: sandbox
layout: gateway
gateway: {replicas: 3}
egress:
  - {action: allow, target: allowed.test, ports: [80, 443]}
  - {action: allow, target: "*.shop.test", ports: [443]}
