jobs:
  build:
    steps:
      - uses: step-security/harden-runner@v2
        with: {egress-policy: block, allowed-endpoints: "a.test:443 *.b.test:80"}
