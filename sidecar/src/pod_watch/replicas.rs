//! Tracks the gateway's own replicas, so that a start gate can announce its pod to each of them.

use std::collections::BTreeMap;
use std::net::IpAddr;

use egress_policy::{CompiledPolicy, Labels};

use super::objects::PodObject;
use crate::protocol::announcement::Replica;

/// The replicas' addresses, by the UID of their pod.
type ByUid = BTreeMap<String, Vec<Replica>>;

#[derive(Default)]
pub struct Replicas {
    current: ByUid,
    /// The list that is being read.
    listed: Option<ByUid>,
}

impl Replicas {
    /// Returns the labels that the compiler gives to the pods of a policy's gateway.
    pub fn labels(policy: &CompiledPolicy) -> Labels {
        Labels::from([("egress-gateway".to_owned(), policy.name().to_owned())])
    }

    pub fn begin_list(&mut self) {
        self.listed = Some(ByUid::new());
    }

    pub fn end_list(&mut self) {
        self.current = self.listed.take().unwrap_or_default();
    }

    pub fn put(&mut self, pod: PodObject) {
        let ready = pod.is_ready();
        let addresses = pod.own_addresses().into_iter().flatten().map(|address| Replica { address, ready });
        self.listed.as_mut().unwrap_or(&mut self.current).insert(pod.metadata.uid, addresses.collect());
    }

    pub fn remove(&mut self, uid: &str) {
        self.current.remove(uid);
    }

    pub fn in_family_of(&self, client: IpAddr) -> Vec<Replica> {
        let all = self.current.values().flatten().copied();
        all.filter(|replica| replica.address.is_ipv4() == client.is_ipv4()).collect()
    }
}
