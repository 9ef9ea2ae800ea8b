//! Recognises the optional DNS lookups that some clients make before they connect, such as apt's lookup of
//! `_http._tcp.HOST`.
//!
//! The sidecar logs these as lookups of the host itself, unless the policy allows them or the sidecar is an older
//! release.

use egress_policy::{DomainName, Port};

/// The services whose SRV records apt, GnuPG and gRPC look up, with their usual ports. The sidecar has the same list.
const SERVICES: [(&str, Option<u16>); 7] = [
    ("_http", Some(80)),
    ("_https", Some(443)),
    ("_ftp", Some(21)),
    ("_socks", Some(1080)),
    ("_pgpkey-http", Some(11371)),
    ("_pgpkey-https", Some(443)),
    ("_grpclb", None),
];

/// If `name` is an optional lookup, returns the host that it is for and the port that it suggests.
pub fn host_of(name: &DomainName) -> Option<(DomainName, Option<Port>)> {
    let (first, rest) = name.as_str().split_once('.')?;
    let (host, port) = match SERVICES.iter().find(|(service, _)| *service == first) {
        Some((_, port)) => (rest.strip_prefix("_tcp.")?, *port),
        None if first == "_grpc_config" => (rest, None),
        None => {
            let port = first.strip_prefix('_')?.parse().ok().filter(|port| *port != 0)?;
            (rest.strip_prefix("_https.").or(rest.strip_prefix("_tcp."))?, Some(port))
        }
    };
    Some((host.parse().ok()?, port.map(Port::tcp)))
}
