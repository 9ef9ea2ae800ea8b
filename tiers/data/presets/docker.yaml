# No cluster, so no cluster DNS and no pod rules.
protectPrivate: false
