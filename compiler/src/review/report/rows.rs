//! Defines the keys and the values of the report's tables. Every text in them is escaped and of limited length.

use serde::Serialize;

use crate::review::audit_line::{AuditLine, Fields, Outcome};
use crate::review::text::log_text;

const MAX_NAME_BYTES: usize = 128;
/// The longest domain name has 253 bytes.
const MAX_HOST_BYTES: usize = 256;
/// The sidecar cuts a rule's text to this length too.
const MAX_RULE_BYTES: usize = 320;
const MAX_REQUEST_BYTES: usize = 160;

/// What a lookup has instead of a port.
const LOOKUP: &str = "DNS";

fn shown(text: Option<&String>, max_bytes: usize) -> Option<String> {
    text.filter(|text| !text.is_empty()).map(|text| log_text(text, max_bytes))
}

/// Returns the domain, or the IP address if the line has no domain.
fn host(fields: &Fields) -> Option<String> {
    shown(fields.host.as_ref(), MAX_HOST_BYTES).or_else(|| fields.address.map(|address| address.to_string()))
}

fn port(fields: &Fields) -> String {
    if fields.is_lookup() { LOOKUP.to_owned() } else { fields.port().to_string() }
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct PolicyKey {
    pub policy: Option<String>,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct WorkloadKey {
    pub policy: Option<String>,
    /// The workload's name or, if a gateway does not know that, its IP address.
    pub workload: Option<String>,
}

impl WorkloadKey {
    pub fn of(fields: &Fields) -> Self {
        let name = |text: &Option<String>| shown(text.as_ref(), MAX_NAME_BYTES);
        Self { policy: name(&fields.policy), workload: name(&fields.workload).or_else(|| name(&fields.client)) }
    }
}

#[derive(PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct UploadKey {
    #[serde(flatten)]
    pub source: WorkloadKey,
    pub host: Option<String>,
    pub port: String,
}

impl UploadKey {
    pub fn of(fields: &Fields, source: &WorkloadKey) -> Self {
        Self { source: source.clone(), host: host(fields), port: port(fields) }
    }
}

/// Workloads, ports and paths are not part of this key, so that many different ones do not hide a busy destination.
#[derive(PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct DestinationKey {
    pub policy: Option<String>,
    pub host: Option<String>,
    pub reason: Option<String>,
    pub rule: Option<String>,
}

impl DestinationKey {
    pub fn of(fields: &Fields, source: &WorkloadKey) -> Self {
        Self {
            policy: source.policy.clone(),
            host: host(fields),
            reason: shown(fields.reason.as_ref(), MAX_NAME_BYTES),
            rule: shown(fields.rule.as_ref(), MAX_RULE_BYTES),
        }
    }
}

/// The decisions about one destination.
#[derive(Default, Serialize)]
pub struct DestinationUse {
    pub count: u64,
    pub ports: Breakdown<5>,
    pub workloads: Breakdown<10>,
    /// The methods, each with its path if the log has that. Allowed requests are not listed.
    pub requests: Breakdown<5>,
}

impl DestinationUse {
    pub fn add(&mut self, AuditLine { fields, outcome, count, .. }: &AuditLine, source: &WorkloadKey) {
        self.count = self.count.saturating_add(*count);
        self.ports.add(&port(fields), *count);
        source.workload.iter().for_each(|workload| self.workloads.add(workload, *count));
        if let Some(method) = fields.method.as_ref().filter(|_| *outcome != Outcome::Allowed) {
            let request = fields.path.as_ref().map_or_else(|| method.clone(), |path| format!("{method} {path}"));
            self.requests.add(&log_text(&request, MAX_REQUEST_BYTES), *count);
        }
    }
}

/// Counts the decisions of a row for each of the first `N` values of one field, and for all other values together.
#[derive(Default, Serialize)]
pub struct Breakdown<const N: usize> {
    pub values: Vec<Share>,
    pub other: u64,
}

#[derive(Serialize)]
pub struct Share {
    pub value: Box<str>,
    pub count: u64,
}

impl<const N: usize> Breakdown<N> {
    fn add(&mut self, value: &str, count: u64) {
        let has_room = self.values.len() < N;
        match self.values.iter_mut().find(|share| *share.value == *value) {
            Some(share) => share.count = share.count.saturating_add(count),
            None if has_room => self.values.push(Share { value: value.into(), count }),
            None => self.other = self.other.saturating_add(count),
        }
    }
}

#[derive(Clone, Copy, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Decisions {
    pub allowed: u64,
    pub blocked: u64,
    pub would_block: u64,
    pub delegated: u64,
}

impl Decisions {
    /// The outcomes, in the order in which reports list them.
    pub const OUTCOMES: [Outcome; 4] = [Outcome::Blocked, Outcome::WouldBlock, Outcome::Allowed, Outcome::Delegated];

    pub fn of(mut self, outcome: Outcome) -> u64 {
        *self.counter(outcome)
    }

    pub fn add(&mut self, outcome: Outcome, count: u64) {
        let counter = self.counter(outcome);
        *counter = counter.saturating_add(count);
    }

    pub fn total(self) -> u64 {
        Self::OUTCOMES.into_iter().map(|outcome| self.of(outcome)).fold(0, u64::saturating_add)
    }

    fn counter(&mut self, outcome: Outcome) -> &mut u64 {
        match outcome {
            Outcome::Allowed => &mut self.allowed,
            Outcome::Blocked => &mut self.blocked,
            Outcome::WouldBlock => &mut self.would_block,
            Outcome::Delegated => &mut self.delegated,
        }
    }
}

#[derive(Clone, Copy, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Transfer {
    pub bytes_sent: u64,
    pub bytes_received: u64,
}

impl Transfer {
    pub fn add(&mut self, fields: &Fields) {
        self.bytes_sent = self.bytes_sent.saturating_add(fields.bytes_sent.unwrap_or(0));
        self.bytes_received = self.bytes_received.saturating_add(fields.bytes_received.unwrap_or(0));
    }

    pub fn is_empty(self) -> bool {
        self.bytes_sent == 0 && self.bytes_received == 0
    }
}

/// Everything that a workload, a policy or the whole log did.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Activity {
    #[serde(flatten)]
    pub decisions: Decisions,
    #[serde(flatten)]
    pub transfer: Transfer,
}

impl Activity {
    pub fn add(&mut self, line: &AuditLine) {
        self.decisions.add(line.outcome, line.count);
        self.transfer.add(&line.fields);
    }
}
