version: 1
network_policies:
  api:
    endpoints:
      - {host: "**.a.test", ports: [80, 443], allowed_ips: [10.20.0.0/16]}
      - host: b.test
        port: 443
        protocol: rest
        enforcement: enforce
        rules: [{allow: {method: GET, path: "/v1/**"}}, {allow: {method: "*", path: /upload}}]
        deny_rules: [{method: GET, path: "/v1/*/keys"}]
      - {host: b.test, port: 443, path: /graphql, protocol: graphql, access: read-only}
      - {host: 198.51.100.7, port: 22}
    binaries: [{path: /usr/bin/curl}]
