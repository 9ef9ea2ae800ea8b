---
# What these pods reach with or without the sidecar (tier: ci).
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
      app: agent
  policyTypes:
    - Egress
  egress:
    - to:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: dns
          podSelector:
            matchLabels:
              app: coredns
      ports:
        - protocol: TCP
          port: 5353
        - protocol: UDP
          port: 5353
    - to:
        - ipBlock:
            cidr: 169.254.20.10/32
      ports:
        - protocol: TCP
          port: 53
        - protocol: UDP
          port: 53
    - to:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: cache
          podSelector:
            matchLabels:
              app: proxy
      ports:
        - protocol: TCP
          port: 3128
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
        - ipBlock:
            cidr: "2001:db8::/120"
      ports:
        - protocol: TCP
          port: 1
          endPort: 8049
        - protocol: TCP
          port: 8051
          endPort: 65535
        - protocol: UDP
        - protocol: SCTP
    - to:
        - ipBlock:
            cidr: 192.168.0.0/24
      ports:
        - protocol: TCP
          port: 443
    - to:
        - ipBlock:
            cidr: 203.0.113.0/30
        - ipBlock:
            cidr: 203.0.113.4/31
        - ipBlock:
            cidr: 203.0.113.6/32
        - ipBlock:
            cidr: 203.0.113.8/31
        - ipBlock:
            cidr: 203.0.113.11/32
        - ipBlock:
            cidr: 203.0.113.12/30
      ports:
        - protocol: TCP
          port: 8000
          endPort: 8049
        - protocol: TCP
          port: 8051
          endPort: 8100
        - protocol: UDP
          port: 123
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
      app: agent
      egress-sidecar: agent
  policyTypes:
    - Egress
  egress:
    - to:
        - ipBlock:
            cidr: 1.0.0.0/8
        - ipBlock:
            cidr: 2.0.0.0/7
        - ipBlock:
            cidr: 4.0.0.0/6
        - ipBlock:
            cidr: 8.0.0.0/7
        - ipBlock:
            cidr: 11.0.0.0/8
        - ipBlock:
            cidr: 12.0.0.0/6
        - ipBlock:
            cidr: 16.0.0.0/4
        - ipBlock:
            cidr: 32.0.0.0/3
        - ipBlock:
            cidr: 64.0.0.0/3
        - ipBlock:
            cidr: 96.0.0.0/6
        - ipBlock:
            cidr: 100.0.0.0/10
        - ipBlock:
            cidr: 100.128.0.0/9
        - ipBlock:
            cidr: 101.0.0.0/8
        - ipBlock:
            cidr: 102.0.0.0/7
        - ipBlock:
            cidr: 104.0.0.0/5
        - ipBlock:
            cidr: 112.0.0.0/5
        - ipBlock:
            cidr: 120.0.0.0/6
        - ipBlock:
            cidr: 124.0.0.0/7
        - ipBlock:
            cidr: 126.0.0.0/8
        - ipBlock:
            cidr: 128.0.0.0/3
        - ipBlock:
            cidr: 160.0.0.0/5
        - ipBlock:
            cidr: 168.0.0.0/11
        - ipBlock:
            cidr: 168.32.0.0/12
        - ipBlock:
            cidr: 168.48.0.0/13
        - ipBlock:
            cidr: 168.56.0.0/14
        - ipBlock:
            cidr: 168.60.0.0/15
        - ipBlock:
            cidr: 168.62.0.0/16
        - ipBlock:
            cidr: 168.63.0.0/17
        - ipBlock:
            cidr: 168.63.128.0/24
        - ipBlock:
            cidr: 168.63.129.0/28
        - ipBlock:
            cidr: 168.63.129.17/32
        - ipBlock:
            cidr: 168.63.129.18/31
        - ipBlock:
            cidr: 168.63.129.20/30
        - ipBlock:
            cidr: 168.63.129.24/29
        - ipBlock:
            cidr: 168.63.129.32/27
        - ipBlock:
            cidr: 168.63.129.64/26
        - ipBlock:
            cidr: 168.63.129.128/25
        - ipBlock:
            cidr: 168.63.130.0/23
        - ipBlock:
            cidr: 168.63.132.0/22
        - ipBlock:
            cidr: 168.63.136.0/21
        - ipBlock:
            cidr: 168.63.144.0/20
        - ipBlock:
            cidr: 168.63.160.0/19
        - ipBlock:
            cidr: 168.63.192.0/18
        - ipBlock:
            cidr: 168.64.0.0/10
        - ipBlock:
            cidr: 168.128.0.0/9
        - ipBlock:
            cidr: 169.0.0.0/9
        - ipBlock:
            cidr: 169.128.0.0/10
        - ipBlock:
            cidr: 169.192.0.0/11
        - ipBlock:
            cidr: 169.224.0.0/12
        - ipBlock:
            cidr: 169.240.0.0/13
        - ipBlock:
            cidr: 169.248.0.0/14
        - ipBlock:
            cidr: 169.252.0.0/15
        - ipBlock:
            cidr: 169.255.0.0/16
        - ipBlock:
            cidr: 170.0.0.0/7
        - ipBlock:
            cidr: 172.0.0.0/12
        - ipBlock:
            cidr: 172.32.0.0/11
        - ipBlock:
            cidr: 172.64.0.0/10
        - ipBlock:
            cidr: 172.128.0.0/9
        - ipBlock:
            cidr: 173.0.0.0/8
        - ipBlock:
            cidr: 174.0.0.0/7
        - ipBlock:
            cidr: 176.0.0.0/4
        - ipBlock:
            cidr: 192.0.0.0/25
        - ipBlock:
            cidr: 192.0.0.128/26
        - ipBlock:
            cidr: 192.0.0.193/32
        - ipBlock:
            cidr: 192.0.0.194/31
        - ipBlock:
            cidr: 192.0.0.196/30
        - ipBlock:
            cidr: 192.0.0.200/29
        - ipBlock:
            cidr: 192.0.0.208/28
        - ipBlock:
            cidr: 192.0.0.224/27
        - ipBlock:
            cidr: 192.0.1.0/24
        - ipBlock:
            cidr: 192.0.2.0/23
        - ipBlock:
            cidr: 192.0.4.0/22
        - ipBlock:
            cidr: 192.0.8.0/21
        - ipBlock:
            cidr: 192.0.16.0/20
        - ipBlock:
            cidr: 192.0.32.0/19
        - ipBlock:
            cidr: 192.0.64.0/18
        - ipBlock:
            cidr: 192.0.128.0/17
        - ipBlock:
            cidr: 192.1.0.0/16
        - ipBlock:
            cidr: 192.2.0.0/15
        - ipBlock:
            cidr: 192.4.0.0/14
        - ipBlock:
            cidr: 192.8.0.0/13
        - ipBlock:
            cidr: 192.16.0.0/12
        - ipBlock:
            cidr: 192.32.0.0/11
        - ipBlock:
            cidr: 192.64.0.0/10
        - ipBlock:
            cidr: 192.128.0.0/11
        - ipBlock:
            cidr: 192.160.0.0/13
        - ipBlock:
            cidr: 192.169.0.0/16
        - ipBlock:
            cidr: 192.170.0.0/15
        - ipBlock:
            cidr: 192.172.0.0/14
        - ipBlock:
            cidr: 192.176.0.0/12
        - ipBlock:
            cidr: 192.192.0.0/10
        - ipBlock:
            cidr: 193.0.0.0/8
        - ipBlock:
            cidr: 194.0.0.0/7
        - ipBlock:
            cidr: 196.0.0.0/6
        - ipBlock:
            cidr: 200.0.0.0/7
        - ipBlock:
            cidr: 202.0.0.0/8
        - ipBlock:
            cidr: 203.0.0.0/18
        - ipBlock:
            cidr: 203.0.64.0/19
        - ipBlock:
            cidr: 203.0.96.0/20
        - ipBlock:
            cidr: 203.0.112.0/24
        - ipBlock:
            cidr: 203.0.113.0/29
        - ipBlock:
            cidr: 203.0.113.8/31
        - ipBlock:
            cidr: 203.0.113.11/32
        - ipBlock:
            cidr: 203.0.113.12/30
        - ipBlock:
            cidr: 203.0.113.16/28
        - ipBlock:
            cidr: 203.0.113.32/27
        - ipBlock:
            cidr: 203.0.113.64/26
        - ipBlock:
            cidr: 203.0.113.128/25
        - ipBlock:
            cidr: 203.0.114.0/23
        - ipBlock:
            cidr: 203.0.116.0/22
        - ipBlock:
            cidr: 203.0.120.0/21
        - ipBlock:
            cidr: 203.0.128.0/17
        - ipBlock:
            cidr: 203.1.0.0/16
        - ipBlock:
            cidr: 203.2.0.0/15
        - ipBlock:
            cidr: 203.4.0.0/14
        - ipBlock:
            cidr: 203.8.0.0/13
        - ipBlock:
            cidr: 203.16.0.0/12
        - ipBlock:
            cidr: 203.32.0.0/11
        - ipBlock:
            cidr: 203.64.0.0/10
        - ipBlock:
            cidr: 203.128.0.0/9
        - ipBlock:
            cidr: 204.0.0.0/6
        - ipBlock:
            cidr: 208.0.0.0/4
        - ipBlock:
            cidr: "2000::/3"
      ports:
        - protocol: TCP
          port: 443
    - to:
        - ipBlock:
            cidr: 10.20.0.0/16
      ports:
        - protocol: TCP
          port: 5432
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
      "formatVersion": 1,
      "policy": {
        "name": "agent",
        "namespace": "sandbox",
        "podSelector": {"app":"agent"},
        "defaultAction": "deny",
        "wildcardApex": false,
        "requireFullIsolation": true,
        "inspect": true,
        "egress": [
          {"action":"deny","target":"x.allowed.test"},
          {"action":"allow","target":"*.allowed.test","ports":[443]},
          {"action":"allow","target":"db.test","within":["10.20.0.0/16"],"ports":[5432]},
          {"action":"allow","target":"203.0.113.0/28","except":["203.0.113.7"],"ports":["8000-8100","123/udp"]},
          {"action":"allow","target":"2001:db8::/120"},
          {"action":"allow","pods":{"namespace":"data","labels":{"app":"redis"}},"ports":[6379]},
          {"action":"deny","ports":[8050]}
        ]
      },
      "tier": {
        "name": "ci",
        "defaultAction": "deny",
        "egress": [
          {"action":"allow","pods":{"namespace":"cache","labels":{"app":"proxy"}},"ports":[3128]},
          {"action":"allow","target":"192.168.0.0/24","ports":[443]}
        ]
      },
      "cluster": {
        "podCidrs": ["10.42.0.0/16"],
        "serviceCidrs": ["10.43.0.0/16"],
        "protectedCidrs": ["203.0.113.10"],
        "protectPrivate": true,
        "clusterDomain": "corp.local",
        "dns": {"namespace":"dns","labels":{"app":"coredns"},"port":5353,"addresses":["169.254.20.10"]}
      }
    }
