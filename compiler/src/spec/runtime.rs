//! The user, ports and resource limits with which the sidecar's container runs, on Kubernetes and on Docker alike.

use egress_policy::sidecar_ports;

/// The image's entrypoint.
pub const BINARY: &str = "/egress-sidecar";
/// The sidecar's user ID and group ID. No other container in the pod may run as this user.
pub const USER: u32 = 15353;

/// The port of the DNS proxy, for UDP and TCP.
pub const DNS_PORT: u16 = sidecar_ports::DNS;
/// The port of the transparent proxy, to which the firewall redirects connections.
pub const GATEWAY_PORT: u16 = sidecar_ports::GATEWAY;
/// The port of the API and of `/healthz`.
pub const API_PORT: u16 = sidecar_ports::API;
/// The workload shares the sidecar's network namespace, so it cannot listen on these ports.
pub const PORTS: [u16; 3] = [DNS_PORT, GATEWAY_PORT, API_PORT];

pub const CPU_REQUEST_MILLIS: u32 = 10;
pub const CPU_LIMIT: u32 = 1;
pub const MEMORY_REQUEST_MIB: u32 = 16;
pub const MEMORY_LIMIT_MIB: u32 = 128;
