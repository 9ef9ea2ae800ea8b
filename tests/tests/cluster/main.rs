//! Tests on a real one-node Kubernetes, with real pods.

mod admission;
mod claim_commands;
mod claims_gateway;
mod claims_sidecar;
mod credentials;
mod debug_container;
mod denials;
mod enforcer;
mod gateway;
mod harness;
mod helm;
mod pool;
mod sandbox;
mod sidecar;
mod start_gate;
mod upgrade;
mod verify;
mod why;
