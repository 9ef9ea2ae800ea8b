---
# What these pods reach by themselves, and their gateway (tier: restricted).
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: egress-agent
  namespace: sandbox
  labels:
    app.kubernetes.io/managed-by: egress-compile
    egress-policy: agent
spec:
  podSelector:
    matchLabels:
      egress-policy: agent
  policyTypes:
    - Egress
  egress:
    - to:
        - podSelector:
            matchLabels:
              egress-gateway: agent
      ports:
        - protocol: TCP
          port: 3128
    - to:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: kube-system
          podSelector:
            matchLabels:
              k8s-app: kube-dns
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: kube-system
          podSelector:
            matchLabels:
              k8s-app: node-local-dns
      ports:
        - protocol: TCP
          port: 53
        - protocol: UDP
          port: 53
    - to:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: inference
          podSelector:
            matchLabels:
              app: vllm
      ports:
        - protocol: TCP
          port: 8000
    - to:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: monitoring
          podSelector:
            matchLabels:
              app: otel-collector
      ports:
        - protocol: TCP
          port: 4317
        - protocol: TCP
          port: 4318
---
# Name rules need nothing more. This stays, to revoke what an earlier version opened.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: egress-agent-names
  namespace: sandbox
  labels:
    app.kubernetes.io/managed-by: egress-compile
    egress-policy: agent
spec:
  podSelector:
    matchLabels:
      egress-policy: agent
      egress-sidecar: agent
  policyTypes:
    - Egress
---
# The whole policy, for egress-sidecar to enforce by name.
apiVersion: v1
kind: ConfigMap
metadata:
  name: egress-agent
  namespace: sandbox
  labels:
    app.kubernetes.io/managed-by: egress-compile
    egress-policy: agent
data:
  policy.json: |
    {
      "formatVersion": 2,
      "policy": {
        "name": "agent",
        "namespace": "sandbox",
        "requireFullIsolation": true,
        "layout": "gateway",
        "gateway": {"replicas":3},
        "egress": [
          {"action":"allow","target":"allowed.test","ports":[80,443]},
          {"action":"allow","target":"*.shop.test","ports":[443]}
        ]
      },
      "tier": {
        "name": "restricted",
        "defaultAction": "deny",
        "egress": [
          {"action":"allow","pods":{"namespace":"inference","labels":{"app":"vllm"}},"ports":[8000]},
          {"action":"allow","pods":{"namespace":"monitoring","labels":{"app":"otel-collector"}},"ports":[4317,4318]}
        ]
      },
      "cluster": {
        "podCidrs": ["10.42.0.0/16"],
        "serviceCidrs": ["10.43.0.0/16"],
        "protectPrivate": true,
        "clusterDomain": "cluster.local",
        "dns": {"namespace":"kube-system","labels":{"k8s-app":"kube-dns"},"port":53,"pods":[{"namespace":"kube-system","labels":{"k8s-app":"node-local-dns"},"port":53}]},
        "ipFamilies": ["IPv4"]
      }
    }
---
# The gateway hears only from the policy's pods, and reaches what they may.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: egress-agent-gateway
  namespace: sandbox
  labels:
    app.kubernetes.io/managed-by: egress-compile
    egress-policy: agent
spec:
  podSelector:
    matchLabels:
      egress-gateway: agent
  policyTypes:
    - Ingress
    - Egress
  egress:
    - to:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: kube-system
          podSelector:
            matchLabels:
              k8s-app: kube-dns
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: kube-system
          podSelector:
            matchLabels:
              k8s-app: node-local-dns
      ports:
        - protocol: TCP
          port: 53
        - protocol: UDP
          port: 53
    - to:
        - ipBlock:
            cidr: 0.0.0.0/0
            except:
              - 0.0.0.0/8
              - 10.0.0.0/8
              - 100.64.0.0/10
              - 127.0.0.0/8
              - 168.63.129.16/32
              - 169.254.0.0/16
              - 172.16.0.0/12
              - 192.0.0.192/32
              - 192.168.0.0/16
              - 224.0.0.0/3
      ports:
        - protocol: TCP
          port: 80
        - protocol: TCP
          port: 443
  ingress:
    - from:
        - podSelector:
            matchLabels:
              egress-policy: agent
      ports:
        - protocol: TCP
          port: 3128
---
# Where the policy's pods find the gateway.
apiVersion: v1
kind: Service
metadata:
  name: egress-agent
  namespace: sandbox
  labels:
    app.kubernetes.io/managed-by: egress-compile
    egress-policy: agent
spec:
  selector:
    egress-gateway: agent
  ports:
    - name: proxy
      protocol: TCP
      port: 3128
      targetPort: 3128
---
# The gateway, which enforces the policy by name.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: egress-agent
  namespace: sandbox
  labels:
    app.kubernetes.io/managed-by: egress-compile
    egress-policy: agent
spec:
  replicas: 3
  selector:
    matchLabels:
      egress-gateway: agent
  strategy:
    type: RollingUpdate
    rollingUpdate:
      maxUnavailable: 0
      maxSurge: 1
  template:
    metadata:
      labels:
        egress-gateway: agent
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 30
      nodeSelector:
        kubernetes.io/os: linux
      securityContext:
        runAsNonRoot: true
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              egress-gateway: agent
      containers:
        - name: egress-gateway
          image: "egress-sidecar:0.2.0"
          args:
            - "--mode"
            - gateway
            - "--policy-file"
            - /etc/egress/policy/policy.json
          readinessProbe:
            httpGet:
              path: /healthz
              port: 18080
            periodSeconds: 2
            timeoutSeconds: 2
          livenessProbe:
            tcpSocket:
              port: 18080
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop:
                - ALL
          resources:
            requests:
              cpu: "20m"
              memory: "32Mi"
            limits:
              memory: "128Mi"
          volumeMounts:
            - name: egress-policy
              mountPath: /etc/egress/policy
              readOnly: true
      volumes:
        - name: egress-policy
          configMap:
            name: egress-agent
---
# A drain takes one gateway at a time.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: egress-agent
  namespace: sandbox
  labels:
    app.kubernetes.io/managed-by: egress-compile
    egress-policy: agent
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      egress-gateway: agent
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: agent
  namespace: sandbox
spec:
  replicas: 2
  selector:
    matchLabels:
      app: agent
  template:
    metadata:
      labels:
        app: agent
        egress-policy: agent
      annotations:
        egress-compile/gateway: "{\"policy\":\"agent\"}"
    spec:
      containers:
        - name: agent
          image: "python:3.13-slim"
          command:
            - sleep
            - infinity
          securityContext:
            capabilities:
              drop:
                - NET_ADMIN
                - NET_RAW
          env:
            - name: HTTP_PROXY
              value: "http://egress-agent.sandbox.svc.cluster.local:3128"
            - name: HTTPS_PROXY
              value: "http://egress-agent.sandbox.svc.cluster.local:3128"
            - name: http_proxy
              value: "http://egress-agent.sandbox.svc.cluster.local:3128"
            - name: https_proxy
              value: "http://egress-agent.sandbox.svc.cluster.local:3128"
            - name: NO_PROXY
              value: "localhost,127.0.0.1,::1,kubernetes.default,.svc,.cluster.local,.inference,.monitoring,10.42.0.0/16,10.43.0.0/16"
            - name: no_proxy
              value: "localhost,127.0.0.1,::1,kubernetes.default,.svc,.cluster.local,.inference,.monitoring,10.42.0.0/16,10.43.0.0/16"
            - name: NODE_USE_ENV_PROXY
              value: "1"
