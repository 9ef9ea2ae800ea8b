# Large Go modules, which Go's proxy serves from Google Cloud Storage
# Source: github.com/golang/go/issues/68412, which shows the redirect as it was on 2024-08-04.
# Source: github.com/github/docs (commit 02ac71cd), content/copilot/reference/copilot-allowlist-reference.md, under "Go".
# Checked on 2027-01-02 by reading these sources, not by running a client against the service.
# Anyone can create a bucket on this host, so only downloads from the proxy's own bucket are allowed.
- {target: storage.googleapis.com, ports: [443], http: [{methods: [GET], paths: ["/proxy-golang-org-prod/*"]}]}
