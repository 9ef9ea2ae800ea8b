# Any cluster whose pods and Services are on private ranges.
dns: {namespace: kube-system, labels: {k8s-app: kube-dns}, port: 53}
