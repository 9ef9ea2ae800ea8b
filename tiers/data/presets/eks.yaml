# Pods take the VPC's addresses, and Services one of these two ranges.
serviceCidrs: [10.100.0.0/16, 172.20.0.0/16]
