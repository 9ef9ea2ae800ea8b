//! Tests `claim`, `grant` and `release`, and what the other commands say about claims.
