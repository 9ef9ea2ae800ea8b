# Docker has no cluster, so there is no cluster DNS and pod rules have no effect.
protectPrivate: false
