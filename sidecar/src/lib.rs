//! A DNS proxy and an nftables firewall that hold a network namespace to an egress policy.
//!
//! All state lives on one thread, and a write to the kernel never yields. So no lookup can see half of an update.

mod api;
mod audit;
mod cli;
mod dns;
mod enforce;
mod engine;
mod firewall;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzz;
mod gateway;
mod host;
mod listener;
mod metrics;
mod policy;
mod settings;
mod sidecar;
mod start;

use std::net::{IpAddr, Ipv4Addr};

pub use cli::run;
use sidecar::Sidecar;

/// On loopback, where port 53 is redirected to.
const DNS_PORT: u16 = 15353;
/// On loopback, where inspected connections are redirected to.
const GATEWAY_PORT: u16 = 15380;
const DOCKER_RESOLVER: IpAddr = IpAddr::V4(Ipv4Addr::new(127, 0, 0, 11));
