podCidrs: [10.244.0.0/16]
serviceCidrs: [10.96.0.0/16]
