description: A coding agent that installs from PyPI and npm, and works with GitHub.
tier: restricted
egress:
  - {action: allow, target: pypi.org, ports: [443]}
  - {action: allow, target: files.pythonhosted.org, ports: [443]}
  - {action: allow, target: registry.npmjs.org, ports: [443]}
  - {action: allow, target: github.com, ports: [22, 443]}
  - {action: allow, target: api.github.com, ports: [443]}
  - {action: allow, target: codeload.github.com, ports: [443]}
  - {action: allow, target: raw.githubusercontent.com, ports: [443]}
  - {action: allow, target: objects.githubusercontent.com, ports: [443]}
  - {action: allow, target: release-assets.githubusercontent.com, ports: [443]}
tests:
  - {to: "pypi.org:443", expect: allow}
  - {to: "upload.pypi.org:443", expect: deny}
  - {to: "169.254.169.254:80", expect: deny}
