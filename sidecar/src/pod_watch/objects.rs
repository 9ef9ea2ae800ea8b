//! Reads the few fields of the Kubernetes API's objects that the gateway needs. All others are skipped without being
//! stored.

use std::net::IpAddr;

use serde::Deserialize;

use crate::claim_table::{ClaimText, Pod};

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct PodObject {
    pub metadata: Metadata,
    spec: Spec,
    status: Status,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Metadata {
    pub uid: String,
    name: String,
    pub resource_version: String,
    deletion_timestamp: Option<String>,
    annotations: Annotations,
    /// In the metadata of a list, the token for its next page.
    #[serde(rename = "continue")]
    pub next_page: String,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Annotations {
    #[serde(rename = "egress-compile/claim")]
    claim: String,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Spec {
    host_network: bool,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Status {
    phase: String,
    #[serde(rename = "podIPs")]
    addresses: Vec<Address>,
    conditions: Vec<Condition>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Address {
    ip: String,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Condition {
    r#type: String,
    status: String,
}

impl PodObject {
    /// Returns the pod's IP addresses, or `None` if they do not identify it. A finished pod still lists addresses that
    /// it has given back, and a pod in the host's network lists its node's.
    pub fn own_addresses(&self) -> Option<Vec<IpAddr>> {
        let addresses = self.status.addresses.iter().filter_map(|address| address.ip.parse::<IpAddr>().ok());
        let has_finished = matches!(self.status.phase.as_str(), "Succeeded" | "Failed");
        (!has_finished && !self.spec.host_network).then(|| addresses.map(|ip| ip.to_canonical()).collect())
    }

    /// Returns whether a Service sends new connections to the pod.
    pub fn is_ready(&self) -> bool {
        let is_ready = |condition: &Condition| condition.r#type == "Ready" && condition.status == "True";
        self.metadata.deletion_timestamp.is_none() && self.status.conditions.iter().any(is_ready)
    }

    pub fn as_client(&self) -> Option<Pod> {
        let Metadata { uid, name, annotations, .. } = &self.metadata;
        let addresses = self.own_addresses()?;
        let claim = ClaimText::new(&annotations.claim);
        Some(Pod { uid: uid.as_str().into(), name: name.as_str().into(), addresses, claim })
    }
}

#[derive(Deserialize)]
pub struct Page {
    pub metadata: Metadata,
    pub items: Option<Vec<PodObject>>,
}

/// The body of a failed request, and the object of a watch's `ERROR` event.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Failure {
    pub code: u16,
    pub message: String,
}

pub enum Event {
    Changed(PodObject),
    /// The pod was deleted, or no longer matches the selector.
    Deleted(PodObject),
    /// The object has only a resource version, from which the watch can continue.
    Bookmark(PodObject),
    Error(Failure),
}

impl Event {
    /// Reads one line of a watch. The line is read twice, because serde would otherwise store the whole object.
    pub fn read(line: &[u8]) -> serde_json::Result<Self> {
        #[derive(Deserialize)]
        #[serde(rename_all = "UPPERCASE")]
        enum Kind {
            Added,
            Modified,
            Deleted,
            Bookmark,
            Error,
        }
        #[derive(Deserialize)]
        struct Head {
            r#type: Kind,
        }
        #[derive(Deserialize)]
        struct Body<T> {
            object: T,
        }
        let pod = || serde_json::from_slice::<Body<PodObject>>(line).map(|body| body.object);
        match serde_json::from_slice::<Head>(line)?.r#type {
            Kind::Added | Kind::Modified => pod().map(Self::Changed),
            Kind::Deleted => pod().map(Self::Deleted),
            Kind::Bookmark => pod().map(Self::Bookmark),
            Kind::Error => serde_json::from_slice::<Body<Failure>>(line).map(|body| Self::Error(body.object)),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn pod(object: Value) -> PodObject {
        match Event::read(json!({"type": "ADDED", "object": object}).to_string().as_bytes()) {
            Ok(Event::Changed(pod)) => pod,
            _ => panic!("not a pod"),
        }
    }

    #[test]
    fn finished_pod_and_pod_in_the_hosts_network_are_no_clients() {
        let addresses = |phase: &str, is_in_host: bool| {
            let status = json!({"phase": phase, "podIPs": [{"ip": "10.42.0.7"}, {"ip": "2001:db8::7"}]});
            pod(json!({"spec": {"hostNetwork": is_in_host}, "status": status}))
                .as_client()
                .map(|pod| pod.addresses.len())
        };
        assert_eq!([addresses("Pending", false), addresses("Running", false)], [Some(2); 2]);
        assert_eq!([addresses("Succeeded", false), addresses("Failed", false), addresses("Running", true)], [None; 3]);
    }

    #[test]
    fn claim_is_read_from_its_annotation() {
        let object = pod(json!({"metadata": {"annotations": {"other": "x", egress_policy::Claim::ANNOTATION: "{}"}}}));
        assert_eq!(object.metadata.annotations.claim, "{}");
    }

    #[test]
    fn terminating_replica_is_not_ready() {
        let status = json!({"conditions": [{"type": "Ready", "status": "True"}]});
        assert!(pod(json!({"status": status})).is_ready());
        assert!(!pod(json!({"metadata": {"deletionTimestamp": "2030-01-01T00:00:00Z"}, "status": status})).is_ready());
    }
}
