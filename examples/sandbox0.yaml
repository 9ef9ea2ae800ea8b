mode: block-all
egress:
  allowedDomains: [index.crates.io, static.crates.io]
  allowedCidrs: [203.0.113.0/24, "2001:db8:7::/48"]
  allowedPorts:
    - {port: 443, protocol: tcp}
