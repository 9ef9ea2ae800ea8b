description: A job that reads a managed database whose private address changes on failover.
podSelector: {app: report}
tier: isolated
egress:
  # A domain rule allows only public IP addresses, unless `within` lists other ranges.
  - {action: allow, target: db.corp.example, within: [10.20.0.0/16], ports: [5432]}
tests:
  - {to: "db.corp.example:5432", expect: allow}
  - {to: "10.20.0.5:5432", expect: deny}
