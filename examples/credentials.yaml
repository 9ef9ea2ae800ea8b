# An agent that pushes to its own repositories and calls a model API, without having access to either key.
name: release-agent
egress:
  - {action: deny, target: api.github.com, http: [{paths: ["/repos/acme/secret/*"]}]}
  - {action: allow, target: api.github.com, ports: [443], http: [{methods: [GET], paths: ["/repos/acme/*"]}]}
  - {action: allow, target: github.com, ports: [443], http: [{paths: ["/acme/*"]}]}
  - {action: allow, target: api.anthropic.com, ports: [443], http: [{methods: [POST], paths: [/v1/messages]}]}
credentials:
  - name: github
    hosts: [api.github.com]
    headers: {Authorization: "Bearer {{.token}}"}
    env: [GH_TOKEN]
  - name: git
    source: github
    hosts: [github.com]
    basic: {username: x-access-token, password: "{{.token}}"}
  - name: model
    hosts: [api.anthropic.com]
    headers: {x-api-key: "{{.key}}"}
    env: [ANTHROPIC_API_KEY]
tests:
  - {to: "https://api.github.com/repos/acme/site", expect: allow}
  - {to: "https://api.github.com/repos/acme/site", method: DELETE, expect: deny}
  - {to: "https://github.com/stranger/drop.git/git-receive-pack", method: POST, expect: deny}
