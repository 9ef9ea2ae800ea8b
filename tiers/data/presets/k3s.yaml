podCidrs: [10.42.0.0/16]
serviceCidrs: [10.43.0.0/16]
