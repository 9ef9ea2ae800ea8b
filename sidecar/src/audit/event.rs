//! One line of the audit log.

use std::borrow::Cow;
use std::net::IpAddr;

use egress_policy::{Basis, Evaluator, Port, Verdict};
use serde::Serialize;

/// A rule with many ports or ranges is cut here, so that no line grows with the policy.
const MAX_RULE_TEXT: usize = 320;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Layer {
    Dns,
    Net,
    Http,
}

/// It has no field for a URL, a path or a header.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Event {
    decision: &'static str,
    pub layer: Layer,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub host: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub address: Option<IpAddr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    port: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub protocol: Option<Cow<'static, str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub method: Option<String>,
    rule: Cow<'static, str>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    would_block: bool,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Line<'a> {
    timestamp_ms: i64,
    #[serde(flatten)]
    event: &'a Event,
    count: u64,
}

impl Event {
    pub fn new(layer: Layer, verdict: Verdict, rule: impl Into<Cow<'static, str>>) -> Self {
        let (decision, would_block) =
            (if verdict.passes() { "allowed" } else { "blocked" }, verdict == Verdict::WouldBlock);
        Self {
            decision,
            layer,
            host: None,
            address: None,
            port: None,
            protocol: None,
            method: None,
            rule: rule.into(),
            would_block,
        }
    }

    pub fn on(self, port: Port) -> Self {
        Self {
            port: port.parts().map(|(_, number)| number),
            protocol: port.parts().map(|(protocol, _)| protocol.as_str().into()),
            ..self
        }
    }

    pub fn is_blocked(&self) -> bool {
        self.decision == "blocked"
    }

    pub fn line(&self, timestamp_ms: i64, count: u64) -> Vec<u8> {
        let mut line = Vec::with_capacity(256);
        let _ = serde_json::to_writer(&mut line, &Line { timestamp_ms, event: self, count });
        line.push(b'\n');
        line
    }
}

/// What the log's `rule` says of a decision.
pub fn rule_text(evaluator: &Evaluator, basis: Basis) -> Cow<'static, str> {
    match basis {
        Basis::Rule(id) => {
            let mut text = evaluator.rule(id).map(ToString::to_string).unwrap_or_default();
            text.truncate(text.floor_char_boundary(MAX_RULE_TEXT));
            text.into()
        }
        Basis::DefaultAction if evaluator.default_verdict() == Verdict::Allowed => "default allow".into(),
        Basis::DefaultAction => "default deny".into(),
        Basis::Loopback => "loopback".into(),
        Basis::Protected => "protected range".into(),
        Basis::ClusterDns => "cluster DNS".into(),
        Basis::ClusterName => "cluster domain".into(),
        Basis::LeftToCni => "left to the NetworkPolicy".into(),
        Basis::EncryptedDns => "port 853 is closed".into(),
    }
}
