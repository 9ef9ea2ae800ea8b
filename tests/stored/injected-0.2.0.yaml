---
# What these pods reach with or without the sidecar (tier: restricted).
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
              kubernetes.io/metadata.name: data
          podSelector:
            matchLabels:
              app: redis
      ports:
        - protocol: TCP
          port: 6379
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
    - to:
        - ipBlock:
            cidr: 203.0.113.0/28
      ports:
        - protocol: TCP
          port: 8000
---
# What name rules need. Only for pods with the sidecar, which narrows it to the allowed names.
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
  egress:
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
          port: 22
        - protocol: TCP
          port: 80
        - protocol: TCP
          port: 443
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
        "inspect": true,
        "egress": [
          {"action":"deny","target":"allowed.test","ports":[80,443],"http":[{"paths":["/private/*"]}]},
          {"action":"allow","target":"allowed.test","ports":[443],"http":[{"methods":["GET"],"paths":["/*"]}]},
          {"action":"allow","target":"other.test","ports":[22,443],"inspect":false},
          {"action":"allow","target":"*.shop.test","depth":1,"ports":[80,443]},
          {"action":"allow","target":"results*.cdn.test","ports":[443]},
          {"action":"allow","target":"mirror.test","ports":[443]},
          {"action":"allow","target":"pypi.org","ports":[443]},
          {"action":"allow","target":"files.pythonhosted.org","ports":[443]},
          {"action":"allow","target":"203.0.113.0/28","ports":[8000]},
          {"action":"allow","pods":{"namespace":"data","labels":{"app":"redis"}},"ports":[6379]}
        ],
        "credentials": [
          {"name":"api","source":"api","hosts":["allowed.test"],"ports":[443],"headers":{"Authorization":"Bearer {{.token}}"},"env":["API_TOKEN"]}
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
        egress-sidecar: agent
      annotations:
        egress-compile/trust: /var/lib/egress/trust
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
          volumeMounts:
            - name: egress-trust
              mountPath: /var/lib/egress/trust
              readOnly: true
          env:
            - name: SSL_CERT_FILE
              value: /var/lib/egress/trust/bundle.crt
            - name: CURL_CA_BUNDLE
              value: /var/lib/egress/trust/bundle.crt
            - name: REQUESTS_CA_BUNDLE
              value: /var/lib/egress/trust/bundle.crt
            - name: PIP_CERT
              value: /var/lib/egress/trust/bundle.crt
            - name: GIT_SSL_CAINFO
              value: /var/lib/egress/trust/bundle.crt
            - name: CARGO_HTTP_CAINFO
              value: /var/lib/egress/trust/bundle.crt
            - name: AWS_CA_BUNDLE
              value: /var/lib/egress/trust/bundle.crt
            - name: GRPC_DEFAULT_SSL_ROOTS_FILE_PATH
              value: /var/lib/egress/trust/bundle.crt
            - name: NODE_EXTRA_CA_CERTS
              value: /var/lib/egress/trust/ca.crt
            - name: JAVA_TOOL_OPTIONS
              value: "-Djavax.net.ssl.trustStore=/var/lib/egress/trust/truststore.jks"
            - name: API_TOKEN
              value: egress-placeholder
      initContainers:
        - name: egress-sidecar
          image: "egress-sidecar:0.2.0"
          restartPolicy: Always
          args:
            - "--policy-file"
            - /etc/egress/policy/policy.json
            - "--allow-host-network"
            - "--credentials-dir"
            - /etc/egress/credentials
            - "--ca-dir"
            - /var/lib/egress/ca
            - "--trust-dir"
            - /var/lib/egress/trust
          startupProbe:
            httpGet:
              path: /healthz
              port: 18080
            periodSeconds: 1
            failureThreshold: 60
          securityContext:
            runAsNonRoot: true
            runAsUser: 15353
            runAsGroup: 15353
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: true
            capabilities:
              drop:
                - ALL
              add:
                - NET_ADMIN
            seccompProfile:
              type: RuntimeDefault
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
            - name: egress-authority
              mountPath: /var/lib/egress/ca
            - name: egress-trust
              mountPath: /var/lib/egress/trust
            - name: egress-source-0
              mountPath: /etc/egress/credentials/api
              readOnly: true
      volumes:
        - name: egress-policy
          configMap:
            name: egress-agent
        - name: egress-authority
          emptyDir:
            medium: Memory
        - name: egress-trust
          emptyDir:
            medium: Memory
        - name: egress-source-0
          secret:
            secretName: api
            optional: true
