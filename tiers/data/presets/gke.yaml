# GKE's default Service range is a public one. Older clusters use a private range.
serviceCidrs: [34.118.224.0/20]
dns:
  # NodeLocal DNSCache runs as pods under Dataplane V2. Otherwise each node answers at these addresses.
  pods: [{namespace: kube-system, labels: {k8s-app: node-local-dns}, port: 53}]
  addresses: [169.254.20.10, 34.118.224.10]
