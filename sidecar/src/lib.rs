//! Enforces an egress policy on a network namespace, with a filtering DNS server, an nftables firewall and a proxy.
//!
//! The modules form layers, and each imports only from lower layers. `docs/reference/architecture.md` lists them.

mod api;
mod audit;
mod canary;
mod claim_table;
mod cli;
mod connection_log;
mod ctl_command;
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
mod listener;
mod metrics;
mod pod_watch;
mod policy_manager;
mod probe_command;
mod protocol;
mod proxy;
mod resolver;
mod run;
mod secret;
mod secret_sources;
mod session;
mod settings;
mod startup;
mod system;
mod webhook;

pub use cli::run;
