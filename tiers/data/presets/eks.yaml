# Pods get addresses from the VPC. Services use one of these two ranges.
serviceCidrs: [10.100.0.0/16, 172.20.0.0/16]
# Auto Mode has no DNS pods: each node answers at the tenth address of the Service range.
dns: {addresses: [10.100.0.10, 172.20.0.10]}
