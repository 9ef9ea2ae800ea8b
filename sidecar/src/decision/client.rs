//! Identifies a client of a gateway, which serves several workloads.

use std::net::IpAddr;
use std::sync::Arc;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Client {
    pub address: IpAddr,
    /// The name of the pod that has the address, if the gateway watches pods and knows it.
    pub pod: Option<Arc<str>>,
}
