//! Defines the canary, which a start gate connects to in order to find out whether a pod's NetworkPolicy is enforced.

use std::fmt;
use std::str::FromStr;

use super::destination::{Destination, Host};
use crate::addresses::{Port, Protocol, UrlParts, split_port};
use crate::diagnostics::Invalid;

/// A TCP destination that the policy blocks, and that accepts connections until the policy is enforced.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Canary {
    /// A domain name or an IP address.
    pub host: Host,
    pub port: u16,
}

impl Canary {
    pub fn new(host: Host, port: u16) -> Self {
        Self { host, port }
    }

    pub fn destination(&self) -> Destination {
        Destination { host: self.host.clone(), port: Port::tcp(self.port) }
    }
}

impl FromStr for Canary {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let invalid = |reason: &str| {
            let help = "write the HOST:PORT of a TCP server that your policies block, such as the API server's \
                Service";
            Invalid::new(format!("`{text}` cannot be a canary: {reason}"), help)
        };
        if UrlParts::split(text).is_some() || split_port(text.trim()).1.is_none() {
            return Err(invalid("it is not HOST:PORT"));
        }
        let Destination { host, port } = text.parse()?;
        match (&host, port.parts()) {
            (Host::Pod { .. }, _) => Err(invalid("pod labels do not give an IP address to connect to")),
            (Host::Address(address), _) if address.is_loopback() || address.is_unspecified() => {
                Err(invalid("NetworkPolicy does not apply to a connection that stays inside the pod"))
            }
            (_, Some((Protocol::Tcp, 53))) => Err(invalid("every tier allows the cluster's DNS on port 53")),
            (_, Some((Protocol::Tcp, port))) => Ok(Self { host, port }),
            _ => Err(invalid("only a TCP connection shows whether a port is blocked")),
        }
    }
}

impl fmt::Display for Canary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.destination().fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn canary_is_written_as_it_is_read() {
        for text in ["10.43.0.1:443", "[fd00::1]:443", "canary.kube-system.svc.cluster.local:8080"] {
            assert_eq!(text.parse::<Canary>().unwrap().to_string(), text);
        }
    }

    #[test]
    fn destination_that_cannot_show_enforcement_is_refused() {
        for text in
            ["10.43.0.1", "https://a.test:1", "127.0.0.1:80", "[::]:80", "a.test:53", "a.test:1/udp", "pod:a/b=c:1"]
        {
            assert!(text.parse::<Canary>().is_err(), "{text}");
        }
    }
}
