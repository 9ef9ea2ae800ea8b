//! Defines one event of the audit log, and its JSON line.

use std::borrow::Cow;
use std::hash::{Hash, Hasher};
use std::net::IpAddr;

use egress_policy::{Port, Verdict};
use serde::{Serialize, Serializer};

use crate::decision::{Cause, Client, Reason};

/// A longer path is cut short in the log, so that a workload cannot make lines, or the table of recent lines, large.
const MAX_LOGGED_PATH: usize = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Layer {
    Dns,
    Net,
    Http,
}

/// One decision about a lookup, a connection or a request. It deliberately has no field for a query or a header.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Event {
    #[serde(skip)]
    pub verdict: Verdict,
    /// Whether the connection was delegated to the CNI. The sidecar cannot see what the CNI then decided.
    #[serde(skip)]
    pub is_delegated: bool,
    pub layer: Layer,
    /// Only a gateway sets this, because only a gateway serves several workloads.
    #[serde(skip_serializing_if = "Option::is_none", serialize_with = "address_of_client")]
    pub client: Option<Client>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub host: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub address: Option<IpAddr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub port: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub protocol: Option<Cow<'static, str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub method: Option<String>,
    /// The path of a request, without its query. An observer sees it for every request that the policy did not allow.
    /// The log contains it only under `logPaths`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub path: Option<String>,
    /// The name of the credential, and never its value.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub credential: Option<String>,
    #[serde(flatten)]
    pub cause: Cause,
}

fn address_of_client<S: Serializer>(client: &Option<Client>, serializer: S) -> Result<S::Ok, S::Error> {
    client.as_ref().map(|client| client.address).serialize(serializer)
}

/// Hashes only the client and the fields that it chooses. The other fields nearly always follow from those, and the
/// rule's text is slow to hash.
impl Hash for Event {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.host.as_deref().unwrap_or_default(), self.method.as_deref().unwrap_or_default()).hash(state);
        (self.address, self.port, self.path.as_deref()).hash(state);
        if let Some(client) = &self.client {
            client.address.hash(state);
        }
    }
}

/// The fields that say whose decision a line records.
pub struct Labels {
    pub policy: String,
    /// The name of a client's pod takes the place of this.
    pub workload: Option<String>,
}

/// What a line counts: decisions, or the bytes of connections that earlier lines have already counted as decisions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Amounts {
    #[serde(skip_serializing_if = "Option::is_none")]
    bytes_sent: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    bytes_received: Option<u64>,
    count: u64,
}

impl Amounts {
    pub fn decisions(count: u64) -> Self {
        Self { bytes_sent: None, bytes_received: None, count }
    }

    pub fn bytes(sent: u64, received: u64) -> Self {
        Self { bytes_sent: Some(sent), bytes_received: Some(received), count: 0 }
    }
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Line<'a> {
    timestamp_ms: i64,
    decision: &'static str,
    policy: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    workload: Option<&'a str>,
    #[serde(flatten)]
    event: &'a Event,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    would_block: bool,
    #[serde(flatten)]
    amounts: Amounts,
}

impl Event {
    pub fn new(layer: Layer, verdict: Verdict, cause: impl Into<Cause>) -> Self {
        Self {
            verdict,
            is_delegated: false,
            layer,
            client: None,
            host: None,
            address: None,
            port: None,
            protocol: None,
            method: None,
            path: None,
            credential: None,
            cause: cause.into(),
        }
    }

    pub fn on(self, port: Port) -> Self {
        Self {
            port: port.parts().map(|(_, number)| number),
            protocol: port.parts().map(|(protocol, _)| protocol.as_str().into()),
            ..self
        }
    }

    /// Marks the event as blocked for a reason of the sidecar's own, whatever the policy decided.
    pub fn block_for(&mut self, reason: Reason) {
        (self.verdict, self.cause) = (Verdict::Blocked, reason.into());
    }

    /// Returns the event as it may be logged: without its path, or with a path of limited length.
    pub fn for_log(&self, logs_paths: bool) -> Cow<'_, Self> {
        let path = match self.path.as_deref() {
            Some(_) if !logs_paths => None,
            Some(path) if path.len() > MAX_LOGGED_PATH => {
                Some(format!("{}…", path.get(..path.floor_char_boundary(MAX_LOGGED_PATH)).unwrap_or_default()))
            }
            _ => return Cow::Borrowed(self),
        };
        Cow::Owned(Self { path, ..self.clone() })
    }

    pub fn line(&self, timestamp_ms: i64, labels: &Labels, amounts: Amounts) -> Vec<u8> {
        let mut line = Vec::with_capacity(256);
        let decision = match self.verdict {
            Verdict::Blocked => "blocked",
            _ if self.is_delegated => "delegated",
            _ => "allowed",
        };
        let would_block = self.verdict == Verdict::WouldBlock;
        let workload = self.client.as_ref().and_then(|client| client.pod.as_deref()).or(labels.workload.as_deref());
        let fields =
            Line { timestamp_ms, decision, policy: &labels.policy, workload, event: self, would_block, amounts };
        let _ = serde_json::to_writer(&mut line, &fields);
        line.push(b'\n');
        line
    }
}
