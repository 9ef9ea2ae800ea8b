spec:
  network:
    mode: block-all
    egress:
      trafficRules:
        - {name: uploads, action: deny, domains: [x.a.test]}
        - {name: api, action: allow, domains: ["*.a.test"], ports: [{port: 443, protocol: tcp}]}
      protocolRules:
        - {name: reads, protocol: http, domains: [y.a.test], http: {methods: {allowed: [GET]}}}
      credentialRules:
        - {name: auth, credentialRef: token, protocol: https, domains: [y.a.test]}
    credentialBindings:
      - ref: token
        sourceRef: api-token
        projection:
          type: http_headers
          httpHeaders: {headers: [{name: Authorization, valueTemplate: "Bearer {{ .token }}"}]}
