//! Finds a client's pod and policy by its IP address. This is the only part of the table that lookups and connections
//! read, so they never wait for the rest.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use parking_lot::RwLock;

use crate::decision::{ActivePolicy, Client};

pub struct Directory {
    pods: RwLock<HashMap<IpAddr, (Arc<str>, ActivePolicy)>>,
    unknown: ActivePolicy,
}

impl Directory {
    pub(super) fn new(unknown: ActivePolicy) -> Self {
        Self { pods: RwLock::default(), unknown }
    }

    /// Returns the client at this address, and its policy. The policy follows that pod, and never passes to a later pod
    /// at the same address.
    pub fn find(&self, address: IpAddr) -> (Client, ActivePolicy) {
        match self.pods.read().get(&address) {
            Some((name, policy)) => (Client { address, pod: Some(Arc::clone(name)) }, policy.clone()),
            None => (Client { address, pod: None }, self.unknown.clone()),
        }
    }

    pub(super) fn set(&self, address: IpAddr, pod: Option<(Arc<str>, ActivePolicy)>) {
        let mut pods = self.pods.write();
        match pod {
            Some(pod) => pods.insert(address, pod),
            None => pods.remove(&address),
        };
    }
}
