name: agent
namespace: sandbox
description: What 0.2.0 added to a policy in the sidecar layout.
layout: sidecar
inspect: true
egress:
  - {action: deny, target: allowed.test, http: [{paths: ["/private/*"]}]}
  - {action: allow, target: allowed.test, ports: [443], http: [{methods: [GET], paths: ["/*"]}]}
  - {action: allow, target: other.test, ports: [22, 443], inspect: false}
  - {action: allow, target: "*.shop.test", depth: 1, ports: [80, 443]}
  - {action: allow, target: "results*.cdn.test", ports: [443]}
  - {action: allow, target: "@mirrors"}
  - {action: allow, target: "@pypi"}
  - {action: allow, target: 203.0.113.0/28, ports: [8000]}
  - {action: allow, pods: {namespace: data, labels: {app: redis}}, ports: [6379]}
credentials:
  - name: api
    hosts: [allowed.test]
    headers: {Authorization: "Bearer {{.token}}"}
    env: [API_TOKEN]
tests:
  - {to: "https://allowed.test/public", expect: allow}
  - {to: "https://allowed.test/public", method: DELETE, expect: deny}
  - {to: "https://allowed.test/private/key", expect: deny}
  - {to: "a.b.shop.test:443", expect: deny}
  - {to: "results-7.cdn.test:443", expect: allow}
