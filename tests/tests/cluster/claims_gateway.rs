//! Tests claims in the gateway layout.
