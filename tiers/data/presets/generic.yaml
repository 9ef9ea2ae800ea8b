# This preset fits any cluster whose pods and Services have private IP addresses.
dns: {namespace: kube-system, labels: {k8s-app: kube-dns}, port: 53}
