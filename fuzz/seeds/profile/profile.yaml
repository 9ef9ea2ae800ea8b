preset: k3s
protectedCidrs: [203.0.113.10]
protectPrivate: false
clusterDomain: cluster.local
dns: {namespace: kube-system, labels: {k8s-app: kube-dns}, port: 53, addresses: [169.254.20.10]}
ipBlockExcept: false
defaultTier: ci
tiers: {ci: {defaultAction: allow, egress: [{action: deny, target: 198.51.100.0/24, ports: [25]}]}}
sidecarImage: egress-sidecar:0.3.0
ipFamilies: [IPv6]
nat64Prefix: "64:ff9b::/96"
sidecarResources: {requests: {cpu: 100m}, limits: {memory: 64Mi}}
sets: {pypi: ["@pypi", "mirror.test:443", {target: "*.a.test", depth: 1}]}
