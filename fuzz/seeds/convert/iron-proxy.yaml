proxy: {upstream_deny_cidrs: [198.51.100.0/28]}
transforms:
  - name: allowlist
    config:
      domains: ["*.a.test", "api-*.b.test"]
      cidrs: [198.51.100.0/24]
      rules: [{host: "*.c.test", methods: [post], paths: ["/v1/*", /health]}]
  - {name: judge}
