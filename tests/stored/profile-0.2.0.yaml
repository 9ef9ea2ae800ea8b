preset: k3s
ipFamilies: [IPv4]
dns:
  pods: [{namespace: kube-system, labels: {k8s-app: node-local-dns}, port: 53}]
layout: sidecar
sets:
  mirrors: ["mirror.test:443"]
sidecarResources:
  requests: {cpu: 20m, memory: 32Mi}
  limits: {memory: 128Mi}
