# These are the default ranges with kubenet and overlay networking.
podCidrs: [10.244.0.0/16]
serviceCidrs: [10.0.0.0/16]
# Azure's network policy manager ignores a whole NetworkPolicy if it contains an IPv6 ipBlock.
ipFamilies: [IPv4]
