version: v1
services:
  - {name: billing, action: enforce, allowed_domains: [x.a.test, "*.b.test", 198.51.100.7]}
  - {name: crawler, action: open}
default: {action: report}
global_allow_list: ["*.test"]
global_deny_list: ["*.a.test", c.test]
