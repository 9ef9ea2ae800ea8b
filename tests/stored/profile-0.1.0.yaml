preset: k3s
podCidrs: [10.42.0.0/16]
serviceCidrs: [10.43.0.0/16]
protectedCidrs: [203.0.113.10]
protectPrivate: true
clusterDomain: corp.local
dns: {namespace: dns, labels: {app: coredns}, port: 5353, addresses: [169.254.20.10]}
ipBlockExcept: false
defaultTier: ci
tiers:
  ci:
    defaultAction: deny
    egress:
      - {action: allow, pods: {namespace: cache, labels: {app: proxy}}, ports: [3128]}
      - {action: allow, target: 192.168.0.0/24, ports: [443]}
  restricted: {}
sidecarImage: registry.example/egress-sidecar:0.1.0
