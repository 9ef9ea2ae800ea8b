//! Tests on a real one-node Kubernetes, with real pods.

mod enforcer;
mod harness;
