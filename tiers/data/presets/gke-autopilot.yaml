# Autopilot has the same network as GKE, but its nodes reject NET_ADMIN unless the cluster allows it.
preset: gke
