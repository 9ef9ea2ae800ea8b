kind: CiliumNetworkPolicy
metadata: {name: agent, namespace: sandbox}
spec:
  endpointSelector: {matchLabels: {app: agent}}
  enableDefaultDeny: {egress: false}
  egress:
    - toFQDNs: [{matchName: a.test}, {matchPattern: "**.b.test"}]
      toPorts:
        - ports: [{port: "80", protocol: TCP}]
          rules: {http: [{method: "GET|HEAD", path: "/v(1|2)/.*"}, {path: "^/a.json$"}]}
    - toCIDRSet: [{cidr: 198.51.100.0/24, except: [198.51.100.0/28]}]
    - toEndpoints: [{matchLabels: {app: db}}]
  egressDeny: [{toEntities: [world], toPorts: [{ports: [{port: "25"}]}]}]
---
kind: NetworkPolicy
metadata: {name: closed, namespace: sandbox}
spec: {podSelector: {}, policyTypes: [Egress]}
