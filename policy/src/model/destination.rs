//! A place that a workload might connect to, as `explain` and a policy's `tests` write it.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use crate::addresses::{Port, PortRange, UrlParts, split_port};
use crate::diagnostics::Invalid;
use crate::names::{DomainName, Labels, labels};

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
        let (authority, default_port) =
            UrlParts::split(text).map_or((text, Some(443)), |url| (url.host_and_port, url.default_port()));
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
