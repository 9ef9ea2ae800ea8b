//! Tests a sidecar that reads its claim from a file.
