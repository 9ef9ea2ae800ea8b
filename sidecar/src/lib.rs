//! A DNS proxy and an nftables firewall that hold a network namespace to an egress policy.
//!
//! The modules stand in layers, and each imports only from those below its own. `layers.rs` lists them.

mod api;
mod audit;
mod canary;
mod cli;
mod connection_log;
mod decision;
mod dialer;
mod dns;
mod dns_state;
mod errors;
mod firewall;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzz;
mod gate_command;
mod interception;
#[cfg(test)]
mod layers;
mod listener;
mod metrics;
mod policy_manager;
mod probe_command;
mod protocol;
mod proxy;
mod resolver;
mod run;
mod secret;
mod secret_sources;
mod settings;
mod startup;
mod system;
mod webhook;

pub use cli::run;
