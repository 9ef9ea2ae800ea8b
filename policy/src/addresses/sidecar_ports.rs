//! The ports that the sidecar listens on, which the compiler must know too.

/// The DNS proxy, over UDP and TCP. Port 53 is redirected here.
pub const DNS: u16 = 15353;
/// The gateway. Inspected connections are redirected here.
pub const GATEWAY: u16 = 15380;
/// The API and `/healthz`, unless `HTTP_ADDR` says otherwise.
pub const API: u16 = 18080;
/// The HTTP proxy, unless `PROXY_ADDR` says otherwise.
pub const PROXY: u16 = 3128;
/// The DNS server of a gateway that has an address, over UDP and TCP.
pub const GATEWAY_DNS: u16 = 53;
/// A gateway's own, on which it can carry no name.
pub const OF_GATEWAY: [u16; 3] = [GATEWAY_DNS, PROXY, API];
/// The canary of a gateway in a cluster, which its clients' NetworkPolicy closes. It carries no name either.
pub const CANARY: u16 = 15381;
