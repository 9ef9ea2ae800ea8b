//! Lists the services whose SRV records a client may look up before it connects to a host, and can do without.

/// Each service's label and usual port. apt, GnuPG and gRPC ask for these, as in `_http._tcp.HOST`.
///
/// The sidecar and `egress-compile learn` both treat such a lookup as one of the host itself.
pub const OPTIONAL_SRV_SERVICES: [(&str, Option<u16>); 7] = [
    ("_http", Some(80)),
    ("_https", Some(443)),
    ("_ftp", Some(21)),
    ("_socks", Some(1080)),
    ("_pgpkey-http", Some(11371)),
    ("_pgpkey-https", Some(443)),
    ("_grpclb", None),
];
