description: A coding agent that installs from PyPI and npm, and works with GitHub.
tier: restricted
egress:
  - {action: allow, target: "@pypi"}
  - {action: allow, target: "@npm"}
  - {action: allow, target: "@github"}
  - {action: allow, target: github.com, ports: [22]}
tests:
  - {to: "pypi.org:443", expect: allow}
  - {to: "upload.pypi.org:443", expect: deny}
  - {to: "169.254.169.254:80", expect: deny}
