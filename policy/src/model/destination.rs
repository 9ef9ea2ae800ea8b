//! Parses a destination that a workload might connect to, as `explain` and a policy's `tests` write it.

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

fn parse_pod(text: &str) -> Result<Host, Invalid> {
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

    /// Parses `name[:port[/proto]]`, `address[:port[/proto]]`, `[v6]:port`, `pod:NS/k=v[:port]` or a URL.
    fn from_str(text: &str) -> Result<Self, Invalid> {
        let text = text.trim();
        let (authority, default_port) =
            UrlParts::split(text).map_or((text, Some(443)), |url| (url.host_and_port, url.default_port()));
        // `pod:8080` means port 8080 of a host named `pod`, not a pod selector.
        let pod_text = authority.strip_prefix("pod:").filter(|rest| rest.parse::<PortRange>().is_err());
        let (host, port) = split_port(pod_text.unwrap_or(authority));
        let host = match host.parse::<IpAddr>() {
            _ if pod_text.is_some() => parse_pod(host)?,
            Ok(address) => Host::Address(address.to_canonical()),
            Err(_) => Host::Name(host.parse()?),
        };
        let port = match port.map(PortRange::from_str).transpose()? {
            Some(range) if range.first == range.last => Some(Port::new(range.protocol, range.first)),
            Some(_) => None,
            None => default_port.map(Port::tcp),
        };
        let no_single_port = || {
            Invalid::new(
                format!("`{text}` does not specify exactly one port"),
                "write `host:port`, as in `pypi.org:443`",
            )
        };
        Ok(Self { host, port: port.ok_or_else(no_single_port)? })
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn port_comes_from_the_text_or_the_scheme_and_defaults_to_443() {
        for (text, expected) in [
            ("A.test", "a.test:443"),
            ("a.test:53/udp", "a.test:53/udp"),
            ("http://user@a.test/x:1", "a.test:80"),
            ("https://[2001:db8::7]:8443/", "[2001:db8::7]:8443"),
            ("::ffff:198.51.100.7", "198.51.100.7:443"),
            ("pod:data/app=db:5432", "pod:data/app=db:5432"),
            ("pod:8080", "pod:8080"),
        ] {
            assert_eq!(text.parse::<Destination>().unwrap().to_string(), expected);
        }
        for text in ["redis://a.test", "a.test:80-90", "*.a.test", "@pypi"] {
            assert!(text.parse::<Destination>().is_err(), "{text}");
        }
    }
}
