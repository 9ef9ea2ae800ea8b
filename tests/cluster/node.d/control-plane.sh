# Starts etcd, the API server, the controller manager and the scheduler. kubeadm only makes their credentials.

cat >kubeadm.yaml <<EOF
apiVersion: kubeadm.k8s.io/v1beta4
kind: InitConfiguration
localAPIEndpoint: {advertiseAddress: $address}
nodeRegistration: {name: node, criSocket: "unix:///run/containerd/containerd.sock"}
---
apiVersion: kubeadm.k8s.io/v1beta4
kind: ClusterConfiguration
kubernetesVersion: v1.34.3
certificatesDir: $state/pki
encryptionAlgorithm: ECDSA-P256
networking: {serviceSubnet: $services}
EOF
kubeadm init phase certs all --config kubeadm.yaml
kubeadm init phase kubeconfig all --config kubeadm.yaml --kubeconfig-dir kube
start etcd etcd --data-dir /var/lib/etcd --unsafe-no-fsync
start apiserver kube-apiserver --etcd-servers http://127.0.0.1:2379 --advertise-address $address --service-cluster-ip-range $services \
  --authorization-mode Node,RBAC --enable-admission-plugins NodeRestriction --allow-privileged --client-ca-file pki/ca.crt \
  --tls-cert-file pki/apiserver.crt --tls-private-key-file pki/apiserver.key --kubelet-preferred-address-types InternalIP \
  --kubelet-client-certificate pki/apiserver-kubelet-client.crt --kubelet-client-key pki/apiserver-kubelet-client.key \
  --service-account-issuer https://kubernetes.default.svc --service-account-key-file pki/sa.pub \
  --service-account-signing-key-file pki/sa.key \
  --feature-gates MutatingAdmissionPolicy=true --runtime-config admissionregistration.k8s.io/v1beta1=true
await kubectl get --raw /readyz
kubectl create clusterrolebinding exec-and-logs --clusterrole system:kubelet-api-admin --user kube-apiserver-kubelet-client
start controller-manager kube-controller-manager --kubeconfig kube/controller-manager.conf --use-service-account-credentials \
  --leader-elect=false --secure-port 0 --root-ca-file pki/ca.crt --service-account-private-key-file pki/sa.key \
  --allocate-node-cidrs --cluster-cidr $pods --flex-volume-plugin-dir /var/lib/volume-plugins
start scheduler kube-scheduler --kubeconfig kube/scheduler.conf --leader-elect=false --secure-port 0
