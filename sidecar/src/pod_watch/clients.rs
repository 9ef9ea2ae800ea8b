//! Finds the policy that applies to a client of the DNS server or the proxy.

use std::net::IpAddr;
use std::sync::Arc;

use super::PodWatch;
use crate::decision::{ActivePolicy, Client, PolicySnapshot};

#[derive(Clone)]
pub struct Clients {
    /// The active policy. Under `--watch-pods` it is the pool's, and applies to no client as it is.
    pub policy: ActivePolicy,
    pub pod_watch: Option<Arc<PodWatch>>,
}

impl Clients {
    /// `address` must be in its canonical form, here and in [`Self::snapshot_for`].
    pub fn policy_for(&self, address: IpAddr) -> (Client, ActivePolicy) {
        match &self.pod_watch {
            Some(pod_watch) => pod_watch.directory.find(address),
            None => (Client { address, pod: None }, self.policy.clone()),
        }
    }

    pub fn snapshot_for(&self, address: IpAddr) -> (Client, Arc<PolicySnapshot>) {
        if self.pod_watch.is_none() {
            return (Client { address, pod: None }, self.policy.get());
        }
        let (client, policy) = self.policy_for(address);
        (client, policy.get())
    }
}
