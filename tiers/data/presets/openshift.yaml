podCidrs: [10.128.0.0/14]
serviceCidrs: [172.30.0.0/16]
dns:
  namespace: openshift-dns
  labels: {dns.operator.openshift.io/daemonset-dns: default}
  port: 5353
