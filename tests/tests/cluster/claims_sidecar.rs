//! Tests claims in the sidecar layout.
