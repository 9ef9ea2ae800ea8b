//! A DNS proxy and an nftables firewall that hold a network namespace to an egress policy.
//!
//! The modules stand in layers, and each imports only from those below its own. `layers.rs` lists them.

mod api;
mod audit;
mod canary;
mod cli;
mod control;
mod dialer;
mod dns;
mod engine;
mod errors;
mod firewall;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzz;
mod gate;
mod gateway;
mod host;
#[cfg(test)]
mod layers;
mod listener;
mod message;
mod metrics;
mod probe;
mod reports;
mod resolver;
mod run;
mod secret;
mod settings;
mod start;
mod vault;
mod webhook;

pub use cli::run;
