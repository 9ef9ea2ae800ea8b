//! Recognises the optional DNS lookups that some clients make before they connect, such as apt's lookup of
//! `_http._tcp.HOST`.
//!
//! The sidecar logs these as lookups of the host itself, unless the policy allows them or the sidecar is an older
//! release.

use egress_policy::{DomainName, OPTIONAL_SRV_SERVICES, Port};

/// If `name` is an optional lookup, returns the host that it is for and the port that it suggests.
pub fn host_of(name: &DomainName) -> Option<(DomainName, Option<Port>)> {
    let (first, rest) = name.as_str().split_once('.')?;
    let (host, port) = match OPTIONAL_SRV_SERVICES.iter().find(|(service, _)| *service == first) {
        Some((_, port)) => (rest.strip_prefix("_tcp.")?, *port),
        None if first == "_grpc_config" => (rest, None),
        None => {
            let port = first.strip_prefix('_')?.parse().ok().filter(|port| *port != 0)?;
            (rest.strip_prefix("_https.").or(rest.strip_prefix("_tcp."))?, Some(port))
        }
    };
    Some((host.parse().ok()?, port.map(Port::tcp)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn optional_lookups_give_their_host_and_port() {
        let parse = |name: &str| host_of(&name.parse().unwrap());
        let host = |port: Option<u16>| Some(("a.test".parse().unwrap(), port.map(Port::tcp)));
        assert_eq!(parse("_http._tcp.a.test"), host(Some(80)));
        assert_eq!(parse("_8443._https.a.test"), host(Some(8443)));
        assert_eq!(parse("_grpc_config.a.test"), host(None));
        assert_eq!(
            ["_mongodb._tcp.a.test", "_http._udp.a.test", "_0._tcp.a.test", "www.a.test"].map(parse),
            [None, None, None, None]
        );
    }
}
