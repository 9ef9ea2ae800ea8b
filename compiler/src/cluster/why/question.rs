//! Defines what the user asks `why`.

use std::net::IpAddr;

use egress_policy::{Destination, Request, Time};

/// Can this pod connect to this destination, and send this request?
pub(crate) struct Question<'a> {
    pub namespace: &'a str,
    pub pod: &'a str,
    pub to: &'a Destination,
    /// Whether the name was written with a final dot, so that the search list does not apply.
    pub is_absolute: bool,
    /// The IP address that an external domain resolves to.
    pub address: Option<IpAddr>,
    pub request: Option<Request>,
    /// The time at which rules with `expires` are evaluated.
    pub time: Time,
}
