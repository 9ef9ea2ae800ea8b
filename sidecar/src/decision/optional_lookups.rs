//! Recognizes optional lookups: extra records that a client asks for before it connects to a host, and can do without.
//!
//! For example, apt asks for `_http._tcp.HOST`, and connects to `HOST` if there is no such record. Such a lookup only
//! shows that the client wants the host. A record that a client needs, such as `_mongodb._tcp.HOST`, is not optional,
//! so a policy that does not allow it logs a block.

use egress_policy::OPTIONAL_SRV_SERVICES;
use hickory_proto::rr::RecordType;

use crate::protocol::Question;

/// Returns the host that the question is about, if the question is an optional lookup.
pub fn host_of_optional_lookup(question: &Question) -> Option<&str> {
    let (first, rest) = question.name.split_once('.').filter(|(first, _)| first.starts_with('_'))?;
    let is_port = first.strip_prefix('_').is_some_and(|digits| digits.parse::<u16>().is_ok());
    match RecordType::from(question.kind) {
        RecordType::SRV if OPTIONAL_SRV_SERVICES.iter().any(|(service, _)| *service == first) => {
            rest.strip_prefix("_tcp.")
        }
        RecordType::TXT if first == "_grpc_config" => Some(rest),
        // Browsers ask for HTTPS records with a port prefix on any port but 443. Clients that use DANE ask for TLSA
        // records.
        RecordType::HTTPS if is_port => rest.strip_prefix("_https."),
        RecordType::TLSA if is_port => rest.strip_prefix("_tcp."),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_known_prefix_with_its_own_record_type_stands_for_the_host() {
        let host = |name: &str, kind: RecordType| {
            host_of_optional_lookup(&Question { name: name.to_owned(), kind: kind.into() }).map(str::to_owned)
        };
        assert_eq!(host("_http._tcp.a.test", RecordType::SRV).as_deref(), Some("a.test"));
        assert_eq!(host("_8443._https.a.test", RecordType::HTTPS).as_deref(), Some("a.test"));
        for (name, kind) in [
            ("_http._tcp.a.test", RecordType::A),
            ("_http._udp.a.test", RecordType::SRV),
            ("_mongodb._tcp.a.test", RecordType::SRV),
            ("x._http._tcp.a.test", RecordType::SRV),
            ("_65536._https.a.test", RecordType::HTTPS),
            ("_http._tcp", RecordType::SRV),
        ] {
            assert_eq!(host(name, kind), None, "{name}");
        }
    }
}
