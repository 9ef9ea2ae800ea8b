description: What every team gets
egress:
  - {action: allow, target: logs.corp.example, ports: [443], owner: platform}
  - {action: allow, target: api.github.com, ports: [443], http: [{methods: [GET], paths: [/repos/acme/*]}]}
tests:
  - {to: "https://api.github.com/repos/acme/site", expect: allow}
  - {to: "https://api.github.com/repos/acme/site", method: DELETE, expect: deny}
