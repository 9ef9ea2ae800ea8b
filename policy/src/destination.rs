//! A place that a workload might connect to, as `explain` and a policy's `tests` write it.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use crate::{DomainName, Invalid, Labels, Port, PortRange, labels};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Host {
    Name(DomainName),
    Address(IpAddr),
    Pod { namespace: String, labels: Labels },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Destination {
    pub host: Host,
    pub port: Port,
}

const SCHEME_PORTS: [(&str, u16); 7] =
    [("https", 443), ("wss", 443), ("http", 80), ("ws", 80), ("ssh", 22), ("git", 9418), ("ftp", 21)];

/// The `host[:port]` of a URL, and its scheme's port if that is well known.
pub(crate) fn split_url(text: &str) -> Option<(&str, Option<u16>)> {
    let (scheme, rest) = text.split_once("://")?;
    let authority = rest.split(['/', '?', '#', '\\']).next().unwrap_or(rest);
    let scheme = scheme.rsplit('+').next().unwrap_or(scheme);
    let port = SCHEME_PORTS.iter().find(|(known, _)| known.eq_ignore_ascii_case(scheme)).map(|(_, port)| *port);
    Some((authority.rsplit('@').next().unwrap_or(authority), port))
}

/// Splits `host:port` and `[v6]:port`. A bare IPv6 address has no port.
pub(crate) fn split_port(text: &str) -> (&str, Option<&str>) {
    match text.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        Some((host, "")) => (host, None),
        Some((host, rest)) if rest.starts_with(':') => (host, rest.get(1..)),
        _ => text
            .split_once(':')
            .filter(|(_, port)| !port.contains(':'))
            .map_or((text, None), |(host, port)| (host, Some(port))),
    }
}

fn pod(text: &str) -> Result<Host, Invalid> {
    let (namespace, selector) = text.split_once('/').unwrap_or((text, ""));
    let label = |pair: &str| {
        let malformed =
            || Invalid::new(format!("`{pair}` is not a label"), "write a pod as `pod:NAMESPACE/key=value:PORT`");
        let (key, value) = pair.split_once('=').ok_or_else(malformed)?;
        Ok((labels::label_key(key)?, labels::label_value(value)?))
    };
    let labels = selector.split(',').filter(|pair| !pair.is_empty()).map(label).collect::<Result<Labels, Invalid>>()?;
    Ok(Host::Pod { namespace: labels::dns_label(namespace)?, labels })
}

impl FromStr for Destination {
    type Err = Invalid;

    /// Reads `name[:port[/proto]]`, `address[:port[/proto]]`, `[v6]:port`, `pod:NS/k=v[:port]` or a URL.
    fn from_str(text: &str) -> Result<Self, Invalid> {
        let text = text.trim();
        let (authority, default_port) = split_url(text).unwrap_or((text, Some(443)));
        // `pod:8080` is the host `pod`.
        let pod_text = authority.strip_prefix("pod:").filter(|rest| rest.parse::<PortRange>().is_err());
        let (host, port) = split_port(pod_text.unwrap_or(authority));
        let host = match host.parse::<IpAddr>() {
            _ if pod_text.is_some() => pod(host)?,
            Ok(address) => Host::Address(address.to_canonical()),
            Err(_) => Host::Name(host.parse()?),
        };
        let port = match port.map(PortRange::from_str).transpose()? {
            Some(range) if range.first == range.last => Some(Port::new(range.protocol, range.first)),
            Some(_) => None,
            None => default_port.map(Port::tcp),
        };
        let unclear =
            || Invalid::new(format!("`{text}` does not name one port"), "write `host:port`, as in `pypi.org:443`");
        Ok(Self { host, port: port.ok_or_else(unclear)? })
    }
}

impl fmt::Display for Destination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.host {
            Host::Name(name) => write!(f, "{name}"),
            Host::Address(IpAddr::V4(address)) => write!(f, "{address}"),
            Host::Address(IpAddr::V6(address)) => write!(f, "[{address}]"),
            Host::Pod { namespace, labels } => write!(f, "pod:{namespace}/{}", labels::show(labels)),
        }?;
        write!(f, ":{}", self.port)
    }
}
