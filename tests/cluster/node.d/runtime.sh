# Starts containerd, and imports the images in a background process whose id is $image_import.

mkdir cni && cat >cni/10-bridge.conflist <<EOF
{"cniVersion": "1.0.0", "name": "pods", "plugins": [{"type": "bridge", "bridge": "cni0", "isDefaultGateway": true, "hairpinMode": true,
  "ipam": {"type": "host-local", "subnet": "10.42.0.0/24"}}]}
EOF
iptables -t nat -A POSTROUTING -s $pods ! -d $pods -j MASQUERADE
# Without CAP_SYS_RESOURCE no process may lower its OOM score, so containerd is told not to try.
cat >containerd.toml <<EOF
version = 2
disabled_plugins = ["io.containerd.internal.v1.opt"]
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "registry.example/pause:1"
restrict_oom_score_adj = true
disable_apparmor = true
cni = {bin_dir = "$tools/conda/lib/cni", conf_dir = "$state/cni"}
registry = {config_path = "$state/registries"}
EOF
mkdir -p registries/_default
printf 'server = "http://127.0.0.1:5000"\n[host."http://127.0.0.1:5000"]\n' >registries/_default/hosts.toml
start registry python3 "$files/registry.py" 5000
start containerd containerd --config containerd.toml
(
  await ctr version
  for image in "$tools"/images/*.tar; do ctr -n k8s.io images import "$image"; done
  "$files/load-sidecar" "$SIDECAR"
) &
image_import=$!
