preset: k3s
