# The security team owns this folder. Every policy is compiled with this profile.
preset: k3s
defaultTier: isolated
guardrails:
  deny: ["*.paste.example", 198.51.100.0/24]
  ceiling: ceiling.yaml
  forbid: [any-port, audit-mode]
