# For kubenet and overlay networking.
podCidrs: [10.244.0.0/16]
serviceCidrs: [10.0.0.0/16]
# Azure's network policy manager drops a whole NetworkPolicy that holds an IPv6 block.
ipFamilies: [IPv4]
