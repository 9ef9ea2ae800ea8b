# The same network, on nodes that refuse NET_ADMIN unless the cluster allows it.
preset: gke
