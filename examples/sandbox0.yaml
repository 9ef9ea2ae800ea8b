mode: block-all
egress:
  trafficRules:
    - name: crates
      action: allow
      domains: [index.crates.io, static.crates.io]
      ports: [{port: 443, protocol: tcp}]
    - name: mirrors
      action: allow
      cidrs: [203.0.113.0/24, "2001:db8:7::/48"]
      ports: [{port: 443, protocol: tcp}]
