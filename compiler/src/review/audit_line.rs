//! Extracts the sidecar's audit lines from a log that may also contain any other output.

use std::io::{self, BufRead, Read};
use std::net::IpAddr;

use egress_policy::{DomainName, Port};

/// This is far more than any audit line needs. A longer line is skipped without being kept in memory.
const MAX_LINE_BYTES: u64 = 512 << 10;

/// The JSON fields of an audit line. The workload controls `host`, `method` and `path`, and whatever else writes to the
/// log can forge the others, so every text is untrusted.
#[derive(Debug, serde::Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Fields {
    pub timestamp_ms: Option<i64>,
    decision: String,
    layer: String,
    pub policy: Option<String>,
    pub workload: Option<String>,
    pub client: Option<String>,
    pub host: Option<String>,
    pub address: Option<IpAddr>,
    port: Option<u16>,
    protocol: Option<String>,
    pub method: Option<String>,
    pub path: Option<String>,
    /// The stable code for why the decision was made. Releases up to 0.2.0 do not write it.
    pub reason: Option<String>,
    pub rule: Option<String>,
    would_block: Option<bool>,
    pub bytes_sent: Option<u64>,
    pub bytes_received: Option<u64>,
    count: Option<u64>,
}

impl Fields {
    /// Whether the sidecar left the decision to the CNI. Only a line without `reason` is recognised by its `rule` text.
    fn is_delegated_to_cni(&self) -> bool {
        match &self.reason {
            Some(reason) => reason == "delegated-to-cni",
            None => self.rule.as_deref() == Some("left to the NetworkPolicy"),
        }
    }

    pub fn is_lookup(&self) -> bool {
        self.layer == "dns"
    }

    /// Returns the destination's protocol and port.
    pub fn port(&self) -> Port {
        let protocol = self.protocol.as_deref().unwrap_or("tcp").parse().ok();
        protocol.zip(self.port).map_or(Port::OTHER, |(protocol, number)| Port::new(protocol, number))
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Event {
    Lookup(DomainName),
    /// A connection has a domain name, an IP address or both.
    Connection {
        name: Option<DomainName>,
        address: Option<IpAddr>,
        port: Port,
    },
    /// Traffic to a pod or a Service. The sidecar does not know which one, so no rule can be derived.
    InCluster,
    /// A host that is not a valid domain name, or a connection that named none, so no rule can match it.
    InvalidHost,
}

/// What the sidecar did with the traffic.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Allowed,
    /// The traffic was allowed only because the policy has `audit: true`.
    WouldBlock,
    Blocked,
    /// The sidecar let the CNI decide, and did not see the result.
    Delegated,
}

#[derive(Debug)]
pub struct AuditLine {
    pub event: Event,
    pub outcome: Outcome,
    /// How many decisions the line stands for. It is 0 on a line that only gives the bytes of a finished connection.
    pub count: u64,
    pub fields: Fields,
}

impl AuditLine {
    /// Returns `None` if the line is not an audit line. A prefix from `kubectl logs --prefix --timestamps` is ignored.
    pub fn parse(line: &[u8]) -> Option<Self> {
        let object = line.get(line.iter().position(|byte| *byte == b'{')?..)?;
        let fields: Fields = serde_json::from_slice(object).ok()?;
        let outcome = match fields.decision.as_str() {
            "blocked" => Outcome::Blocked,
            "delegated" => Outcome::Delegated,
            "allowed" if fields.is_delegated_to_cni() => Outcome::Delegated,
            "allowed" if fields.would_block == Some(true) => Outcome::WouldBlock,
            "allowed" => Outcome::Allowed,
            _ => return None,
        };
        Some(Self { event: event(&fields)?, outcome, count: fields.count.unwrap_or(1), fields })
    }
}

fn event(raw: &Fields) -> Option<Event> {
    if raw.is_delegated_to_cni() {
        return Some(Event::InCluster);
    }
    let literal = raw.host.as_deref().and_then(|host| host.trim_matches(['[', ']']).parse::<IpAddr>().ok());
    // A domain name on the wire is ASCII. Parsing anything else would produce the punycode of a domain that nobody
    // requested.
    let name = match raw.host.as_deref().filter(|_| literal.is_none()) {
        Some(host) => match host.parse().ok().filter(|_| host.is_ascii()) {
            Some(name) => Some(name),
            None => return Some(Event::InvalidHost),
        },
        None => None,
    };
    let (address, port) = (raw.address.or(literal).map(|address| address.to_canonical()), raw.port());
    match raw.layer.as_str() {
        "dns" => Some(name.map_or(Event::InvalidHost, Event::Lookup)),
        "net" | "http" if name.is_some() || address.is_some() => Some(Event::Connection { name, address, port }),
        // The proxy knows neither if a client connects to a gateway without an SNI or `Host`.
        "http" if raw.port.is_some() => Some(Event::InvalidHost),
        _ => None,
    }
}

/// Calls `visit` for each audit line of a log, until it returns false. Returns how many lines may have been audit
/// lines, but were damaged or too long.
pub fn read(mut log: impl BufRead, mut visit: impl FnMut(AuditLine) -> bool) -> io::Result<u64> {
    let (mut line, mut skipped) = (Vec::new(), 0);
    while log.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut line)? > 0 {
        if line.len() as u64 == MAX_LINE_BYTES && !line.ends_with(b"\n") {
            log.skip_until(b'\n')?;
            skipped += 1;
        } else {
            // PowerShell saves logs as UTF-16, where an ASCII audit line has the same bytes with a NUL after each one.
            if line.contains(&0) {
                line.retain(|byte| *byte != 0);
            }
            match AuditLine::parse(&line).map(&mut visit) {
                Some(true) => {}
                Some(false) => break,
                None => skipped += u64::from(String::from_utf8_lossy(&line).contains("\"decision\":")),
            }
        }
        line.clear();
    }
    Ok(skipped)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn event_of(fields: &str) -> Option<Event> {
        AuditLine::parse(format!(r#"[pod/a] {{"decision":"allowed",{fields}}}"#).as_bytes()).map(|line| line.event)
    }

    #[test]
    fn reason_decides_whether_traffic_is_in_the_cluster_and_the_rule_text_is_only_a_fallback() {
        let is_in_cluster = |fields: &str| {
            event_of(&format!(r#""layer":"net","address":"10.43.0.9",{fields}"#)) == Some(Event::InCluster)
        };
        assert!(is_in_cluster(r#""reason":"delegated-to-cni","rule":"any wording""#));
        assert!(is_in_cluster(r#""rule":"left to the NetworkPolicy""#));
        assert!(!is_in_cluster(r#""reason":"policy-rule","rule":"left to the NetworkPolicy""#));
        assert!(!is_in_cluster(r#""rule":"default deny""#));
    }

    #[test]
    fn a_host_that_is_an_ip_address_is_read_as_one() {
        let expected = Event::Connection { name: None, address: Some([198, 51, 100, 7].into()), port: Port::tcp(80) };
        assert_eq!(event_of(r#""layer":"http","host":"[::ffff:198.51.100.7]","port":80"#), Some(expected));
    }

    #[test]
    fn a_pattern_or_non_ascii_host_is_invalid() {
        for host in ["*.com", "bücher.test", "@pypi"] {
            assert_eq!(event_of(&format!(r#""layer":"dns","host":"{host}""#)), Some(Event::InvalidHost), "{host}");
        }
    }

    #[test]
    fn the_end_of_an_overlong_line_is_not_read_as_a_new_line() {
        let line = |count| format!(r#"{{"decision":"blocked","layer":"dns","host":"a.test","count":{count}}}"#);
        let log = format!("{}{}\n{}\n", "x".repeat(MAX_LINE_BYTES as usize), line(1), line(2));
        let mut counts = Vec::new();
        let skipped = read(log.as_bytes(), |line| {
            counts.push(line.count);
            true
        });
        assert_eq!((counts, skipped.unwrap()), (vec![2], 1));
    }
}
