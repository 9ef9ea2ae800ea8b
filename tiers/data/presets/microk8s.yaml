podCidrs: [10.1.0.0/16]
serviceCidrs: [10.152.183.0/24]
