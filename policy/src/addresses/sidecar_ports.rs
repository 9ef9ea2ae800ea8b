//! Lists the ports that `egress-sidecar` listens on, which the compiler also needs for its manifests.

/// The sidecar's DNS server, on UDP and TCP. The firewall redirects port 53 to it.
pub const DNS: u16 = 15353;
/// The transparent proxy. The firewall redirects inspected connections to it.
pub const GATEWAY: u16 = 15380;
/// The default port of the API and `/healthz`. `HTTP_ADDR` overrides it.
pub const API: u16 = 18080;
/// The default port of the explicit proxy. `PROXY_ADDR` overrides it.
pub const PROXY: u16 = 3128;
/// The DNS server of a gateway that has a gateway address, on UDP and TCP.
pub const GATEWAY_DNS: u16 = 53;
/// The ports that a gateway reserves for itself. It cannot forward them to allowed domains.
pub const OF_GATEWAY: [u16; 3] = [GATEWAY_DNS, PROXY, API];
/// The canary port of a gateway in a cluster, which the NetworkPolicy of its client pods blocks. It is reserved too.
pub const CANARY: u16 = 15381;
