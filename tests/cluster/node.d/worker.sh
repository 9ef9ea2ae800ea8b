# Starts the kubelet, kube-proxy, the NetworkPolicy enforcer and CoreDNS, and waits until the cluster's DNS answers.

cat >kubelet.yaml <<EOF
apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
authentication: {x509: {clientCAFile: $state/pki/ca.crt}}
clusterDNS: [10.43.0.10]
clusterDomain: cluster.local
failSwapOn: false
oomScoreAdj: 0
maxPods: 250
volumePluginDir: /var/lib/volume-plugins
imageGCHighThresholdPercent: 100
evictionHard: {nodefs.available: 0%}
EOF
start kubelet kubelet --config kubelet.yaml --kubeconfig kube/kubelet.conf --node-ip $address
await kubectl get node node
# With 0, kube-proxy leaves the machine-wide size of the connection table alone.
start proxy kube-proxy --kubeconfig "$KUBECONFIG" --cluster-cidr $pods --conntrack-max-per-core 0 --oom-score-adj 0
await kubectl wait node/node --for 'jsonpath={.spec.podCIDR}'
case $NETPOL_ENFORCER in
  none) ;;
  '')
    start api-proxy kubectl proxy --port 8001
    start enforcer python3 -B "$files/enforcer/main.py" http://127.0.0.1:8001 "$state/enforcer.json"
    await grep -q ' settings ' log/enforcer.log
    ;;
  *) start enforcer "$NETPOL_ENFORCER" --kubeconfig "$KUBECONFIG" --hostname-override node --service-cluster-ip-range $services \
    --run-firewall --run-router=false --run-service-proxy=false ;;
esac
kubectl apply -f "$files/coredns.yaml"
kubectl rollout status -n kube-system deployment/coredns --timeout 2m
await timeout 1 "$tools/bookworm/bin/busybox" nslookup -type=a kubernetes.default.svc.cluster.local 10.43.0.10
await kubectl get serviceaccount default
