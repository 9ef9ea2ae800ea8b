//! Defines a suggested rule, and writes it as YAML or as an entry of an allowlist.

use std::fmt::Write;

use ipnet::IpNet;

use crate::addresses::{Port, PortSet, Protocol, ip};
use crate::diagnostics::Source;
use crate::model::{Action, Rule, Sets, Target};
use crate::requests::RequestMatch;

/// The methods that YAML is known to read as plain text. A workload could also send the method `NULL`.
const USUAL_METHODS: [&str; 7] = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"];

/// An allow rule for one domain or IP address, one port, and at most one request.
///
/// Its text is printable ASCII without `'`, `\`, `` ` ``, `$`, `<` or `&`, whatever the workload sent.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Suggestion {
    pub rule: Rule,
    pub(super) port: Port,
    /// Whether the rule goes above the policy's deny rules, instead of at the end.
    pub(super) is_exception: bool,
}

impl Suggestion {
    /// The file name in the location of a suggested rule, which tells its warnings apart from the policy's own.
    pub const FILE: &str = "<suggestion>";

    pub(super) fn new(target: Target, port: Port, request: Option<RequestMatch>) -> Self {
        let location = Source::new(Self::FILE, "").locate(0..0);
        let mut rule = Rule::new(Action::Allow, target, PortSet::single(port), location);
        rule.http.extend(request);
        Self { rule, port, is_exception: false }
    }

    pub(super) fn within(&self) -> &[IpNet] {
        match &self.rule.target {
            Target::Name { within, .. } => within,
            _ => &[],
        }
    }

    /// Returns the rule as one line of YAML, to add at the end of `egress`.
    pub fn yaml(&self) -> String {
        let mut text = format!("{{action: allow, target: {}", host(&self.rule.target.text().unwrap_or_default()));
        if !self.within().is_empty() {
            let networks: Vec<String> = self.within().iter().map(|network| host(&ip::show(network))).collect();
            let _ = write!(text, ", within: [{}]", networks.join(", "));
        }
        let is_tcp = matches!(self.port.parts(), Some((Protocol::Tcp, _)));
        let _ = write!(text, ", ports: [{}]", quoted_unless(is_tcp, &self.port.to_string()));
        for request in &self.rule.http {
            for (method, path) in request.methods.iter().zip(&request.paths) {
                let method = quoted_unless(USUAL_METHODS.contains(&method.as_str()), method);
                let _ = write!(text, ", http: [{{methods: [{method}], paths: [\"{path}\"]}}]");
            }
        }
        text + "}"
    }

    /// Returns the entry for `--allow` or an allowlist, as in `pypi.org:443`, if one means the same as the rule.
    pub fn entry(&self) -> Option<String> {
        let host = self.rule.target.text().filter(|_| self.within().is_empty() && self.rule.http.is_empty())?;
        Some(if host.contains(':') { format!("[{host}]:{}", self.port) } else { format!("{host}:{}", self.port) })
    }

    /// Finds a domain set that allows only some of the requests that the rule would, and nothing else. Returns the
    /// set's name and a description of those requests.
    pub fn narrower_set<'a>(&self, sets: &'a Sets) -> Option<(&'a str, String)> {
        let pattern = self.rule.pattern().filter(|_| self.entry().is_some())?;
        sets.narrower_than(pattern, &self.rule.ports)
    }
}

/// Writes a domain, an IP address or a CIDR so that YAML reads it as text.
fn host(text: &str) -> String {
    let is_domain = text.starts_with(|first: char| first.is_ascii_alphabetic()) && text.contains('.');
    let is_ipv4 = text.matches('.').count() == 3;
    quoted_unless((is_domain || is_ipv4) && !text.contains(':'), text)
}

fn quoted_unless(is_plain: bool, text: &str) -> String {
    if is_plain { text.to_owned() } else { format!("\"{text}\"") }
}
