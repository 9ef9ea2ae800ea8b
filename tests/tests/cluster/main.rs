//! Tests on a real one-node Kubernetes, with real pods.

mod debug_container;
mod enforcer;
mod harness;
mod helm;
