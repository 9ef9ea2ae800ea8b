# For kubenet and overlay networking.
podCidrs: [10.244.0.0/16]
serviceCidrs: [10.0.0.0/16]
