//! How the sidecar's container is run: what `inject`, the admission policy and `compose` must agree on.

use egress_policy::sidecar_ports;

/// The image's entrypoint.
pub const BINARY: &str = "/egress-sidecar";
/// The user and the group. No other container of the pod may run as this user.
pub const USER: u32 = 15353;

/// The DNS proxy, over UDP and TCP.
pub const DNS_PORT: u16 = sidecar_ports::DNS;
/// The gateway.
pub const GATEWAY_PORT: u16 = sidecar_ports::GATEWAY;
/// The API and `/healthz`.
pub const API_PORT: u16 = sidecar_ports::API;
/// The workload shares the sidecar's network namespace, so it cannot listen on these.
pub const PORTS: [u16; 3] = [DNS_PORT, GATEWAY_PORT, API_PORT];

pub const CPU_REQUEST_MILLIS: u32 = 10;
pub const CPU_LIMIT: u32 = 1;
pub const MEMORY_REQUEST_MIB: u32 = 16;
pub const MEMORY_LIMIT_MIB: u32 = 128;
