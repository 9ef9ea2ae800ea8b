//! Reads the sidecar's audit lines out of a log that may hold anything else.

use std::io::{self, BufRead, Read};
use std::net::IpAddr;

use egress_policy::{DomainName, Port};

/// No audit line comes near this. The rest of a longer line is skipped without being held.
const MAX_LINE_BYTES: u64 = 16 << 10;

/// The workload chose `host`, so it is text until it is parsed.
#[derive(serde::Deserialize)]
struct Written {
    decision: String,
    layer: String,
    host: Option<String>,
    address: Option<IpAddr>,
    port: Option<u16>,
    protocol: Option<String>,
    rule: Option<String>,
    count: Option<u64>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Event {
    Lookup(DomainName),
    /// It has a name, an address or both.
    Connection {
        name: Option<DomainName>,
        address: Option<IpAddr>,
        port: Port,
    },
    /// Traffic to a pod or a Service, which the sidecar cannot name.
    InCluster,
    /// A host that no rule could spell.
    Unnameable,
}

#[derive(Debug)]
pub struct AuditLine {
    pub event: Event,
    pub blocked: bool,
    pub count: u64,
}

impl AuditLine {
    /// `None` for any other line. What `kubectl logs --prefix --timestamps` puts before the object is ignored.
    pub fn parse(line: &[u8]) -> Option<Self> {
        let object = line.get(line.iter().position(|byte| *byte == b'{')?..)?;
        let written: Written = serde_json::from_slice(object).ok()?;
        let blocked = match written.decision.as_str() {
            "allowed" | "delegated" => false,
            "blocked" => true,
            _ => return None,
        };
        Some(Self { blocked, count: written.count.unwrap_or(1), event: event(&written)? })
    }
}

fn event(written: &Written) -> Option<Event> {
    if written.rule.as_deref() == Some("left to the NetworkPolicy") {
        return Some(Event::InCluster);
    }
    let literal = written.host.as_deref().and_then(|host| host.trim_matches(['[', ']']).parse::<IpAddr>().ok());
    // A name on the wire is ASCII. Anything else would be turned into the punycode of a name that nobody asked for.
    let name = match written.host.as_deref().filter(|_| literal.is_none()) {
        Some(host) => match host.parse().ok().filter(|_| host.is_ascii()) {
            Some(name) => Some(name),
            None => return Some(Event::Unnameable),
        },
        None => None,
    };
    let protocol = written.protocol.as_deref().unwrap_or("tcp").parse().ok();
    let port = protocol.zip(written.port).map_or(Port::OTHER, |(protocol, number)| Port::new(protocol, number));
    let address = written.address.or(literal).map(|address| address.to_canonical());
    match written.layer.as_str() {
        "dns" => Some(name.map_or(Event::Unnameable, Event::Lookup)),
        "net" | "http" if name.is_some() || address.is_some() => Some(Event::Connection { name, address, port }),
        _ => None,
    }
}

/// Hands each audit line of a log to `visit`, until that returns false.
pub fn read(mut log: impl BufRead, mut visit: impl FnMut(AuditLine) -> bool) -> io::Result<()> {
    let mut line = Vec::new();
    while log.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut line)? > 0 {
        if line.len() as u64 == MAX_LINE_BYTES && !line.ends_with(b"\n") {
            log.skip_until(b'\n')?;
        } else {
            // PowerShell saves a log as UTF-16, in which an audit line is the same bytes with a NUL after each.
            line.retain(|byte| *byte != 0);
            if AuditLine::parse(&line).is_some_and(|line| !visit(line)) {
                break;
            }
        }
        line.clear();
    }
    Ok(())
}
