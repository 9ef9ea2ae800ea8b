//! Describes the lookup, connection or request that a policy did not allow.

use std::net::IpAddr;

use crate::addresses::Port;
use crate::requests::Request;

/// What was blocked. A lookup has only a domain, a connection has a port too, and a request has all that is known.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Blocked<'a> {
    /// The domain in lower case, with no final dot. It may be any text that a workload sent.
    pub domain: Option<&'a str>,
    /// The IP address. If there is a domain, this must be an address that it is known to resolve to.
    pub address: Option<IpAddr>,
    pub port: Option<Port>,
    pub request: Option<&'a Request>,
}

impl<'a> Blocked<'a> {
    pub fn new(
        domain: Option<&'a str>,
        address: Option<IpAddr>,
        port: Option<Port>,
        request: Option<&'a Request>,
    ) -> Self {
        Self { domain, address: address.map(|address| address.to_canonical()), port, request }
    }
}
