//! What the fuzz targets call: each parser of untrusted bytes, with what must hold of its result.

use std::time::Instant;

use hickory_proto::op::{Message, MessageType, OpCode, ResponseCode};

use crate::dns::{Answer, Query};
use crate::firewall::{self, conntrack, netlink, nflog, survey};
use crate::gateway::head::{Head, chunk_size};

/// The sidecar must read the name that hickory reads, and reply with something that hickory can read.
pub fn dns_query(packet: &[u8]) {
    let (mut query, mut reply) = (Query::default(), Vec::new());
    let outcome = query.read(packet);
    let Some(code) = outcome.err().unwrap_or(Some(ResponseCode::NXDomain)) else { return };
    query.reply_with_code(code, &mut reply);
    assert!(reply.len() <= packet.len(), "a reply with no records is never the larger");
    if outcome.is_ok() {
        let names: Vec<_> =
            Message::from_vec(&reply).into_iter().flat_map(|reply| reply.queries).map(|query| query.name).collect();
        let labels: Vec<_> = names.iter().flat_map(|name| name.iter()).map(<[u8]>::to_ascii_lowercase).collect();
        assert!(names.len() == 1 && labels.len() == query.question.name.split_terminator('.').count());
        assert!(
            !query.question.is_legal()
                || labels.into_iter().eq(query.question.name.split_terminator('.').map(str::as_bytes))
        );
    }
}

/// A client must be given exactly the addresses that are leased, and never more bytes than it can take.
pub fn dns_answer(packet: &[u8]) {
    let Ok(response) = Message::from_vec(packet) else { return };
    let (mut asked, mut query, mut reply, now) =
        (Message::new(1, MessageType::Query, OpCode::Query), Query::default(), Vec::new(), Instant::now());
    asked.queries.extend(response.queries.first().cloned());
    if asked.to_vec().is_ok_and(|packet| query.read(&packet).is_ok() && query.is_ordinary())
        && let Some(answer) = Answer::new(response, now)
    {
        query.reply(&answer, false, now, &mut reply);
        assert!(reply.len() <= 512);
        query.reply(&answer, true, now, &mut reply);
        if let Ok(reply) = Message::from_vec(&reply) {
            let given =
                reply.answers.iter().filter_map(|record| record.data.ip_addr()).map(|address| address.to_canonical());
            assert!(given.eq(answer.addresses.iter().copied()));
        } else {
            assert!(
                answer.addresses.is_empty() || query.question.kind == 255,
                "address answers are always well formed"
            );
        }
    }
}

/// Notices, packet reports, connections and leases, as the kernel sends them.
pub fn netlink(datagram: &[u8]) {
    let count = netlink::messages(datagram).count();
    assert!(count <= datagram.len() / 16 && nflog::attempts(datagram).count() <= count);
    firewall::concerns_table(datagram);
    for message in netlink::messages(datagram) {
        conntrack::flow(message);
        survey::lease(message.attributes(), false);
    }
}

/// What goes to the server must be one whole head, with the body and the host that were checked.
pub fn http_head(bytes: &[u8]) {
    chunk_size(bytes);
    let Ok(Some(head)) = Head::parse(bytes) else { return };
    for proxied in [false, head.proxy_target.is_some() && head.method != "CONNECT"] {
        let sent = head.outgoing(bytes, proxied).unwrap_or_default();
        let name = match &head.proxy_target {
            Some((egress_policy::Host::Name(name), _)) if proxied && !head.method.eq_ignore_ascii_case("CONNECT") => {
                Some(name)
            }
            _ => head.name.as_ref().filter(|_| !proxied),
        };
        match Head::parse(&sent) {
            Ok(Some(again)) => {
                assert_eq!((again.length, again.body, again.name.as_ref()), (sent.len(), head.body, name))
            }
            // The `Host` that a proxy adds may be one header too many for this parser.
            _ => assert!(proxied && sent.iter().filter(|byte| **byte == b'\n').count() > 128),
        }
    }
}
