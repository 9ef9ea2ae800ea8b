kind: SandboxTemplate
metadata: {name: agent}
spec:
  networkPolicy:
    egress:
      - to: [{ipBlock: {cidr: 0.0.0.0/0, except: [10.0.0.0/8]}}, {podSelector: {matchLabels: {app: db}}}]
        ports: [{port: 443, endPort: 445}, {protocol: UDP}]
