# kubeadm has no default pod range.
serviceCidrs: [10.96.0.0/12]
