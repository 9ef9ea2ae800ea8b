//! Provides the entry points of the fuzz targets. Each runs a parser of untrusted bytes, and asserts its invariants.

use std::sync::Arc;
use std::time::Instant;

use hickory_proto::op::{Message, MessageType, OpCode, ResponseCode};

use crate::firewall::{self, conntrack, netlink, nflog, read_back};
use crate::protocol::client_hello::{Hello, HelloReader};
use crate::protocol::{Answer, CnameChain, Query, Transport};
use crate::proxy::Head;
use crate::secret::{Framing, Masker, SecretPatterns, WebSocketMasker};

/// Checks that the sidecar reads the same name from a query as hickory does, and that hickory can parse the reply.
pub fn dns_query(packet: &[u8]) {
    let (mut query, mut reply) = (Query::default(), Vec::new());
    let outcome = query.read(packet);
    let Some(code) = outcome.err().unwrap_or(Some(ResponseCode::NXDomain)) else { return };
    query.reply_with_code(code, &mut reply);
    assert!(reply.len() <= packet.len(), "a reply without records must not be larger than its query");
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

/// Checks that a client receives exactly the IP addresses that are leased, and never a larger reply than it accepts.
pub fn dns_answer(packet: &[u8]) {
    let Ok(response) = Message::from_vec(packet) else { return };
    let (mut asked, mut query, mut reply, now) =
        (Message::new(1, MessageType::Query, OpCode::Query), Query::default(), Vec::new(), Instant::now());
    asked.queries.extend(response.queries.first().cloned());
    if asked.to_vec().is_ok_and(|packet| query.read(&packet).is_ok() && query.is_ordinary())
        && let Some(answer) = CnameChain::of(response).and_then(|chain| Answer::new(chain, now))
    {
        query.reply(&answer, Transport::Udp, now, &mut reply);
        assert!(reply.len() <= 512);
        query.reply(&answer, Transport::Tcp, now, &mut reply);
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

/// Runs the parsers of the kernel's netlink messages: notifications, NFLOG reports, connections and leases.
pub fn netlink(datagram: &[u8]) {
    let count = netlink::messages(datagram).count();
    assert!(count <= datagram.len() / 16 && nflog::attempts(datagram).count() <= count);
    firewall::concerns_table(datagram);
    for message in netlink::messages(datagram) {
        conntrack::flow(message);
        read_back::lease(message.attributes(), false);
    }
}

/// Checks that the request sent to the server names the host that was checked. The input is a method, a URL and `Host`
/// values, separated by spaces.
pub fn http_head(bytes: &[u8]) {
    let mut words = bytes.split(|byte| *byte == b' ');
    let builder =
        hyper::Request::builder().method(words.next().unwrap_or_default()).uri(words.next().unwrap_or_default());
    let Ok(mut request) = words.fold(builder, |builder, host| builder.header("host", host)).body(()) else { return };
    let Ok(head) = Head::read(&mut request) else { return };
    let target = head.target.map(|target| target.host);
    if let (Some(name), Some(_)) = (&head.name, request.uri().authority()) {
        assert_eq!(target, Some(egress_policy::Host::Name(name.clone())));
    }
    if let Some(egress_policy::Host::Name(name)) = target
        && request.method() != hyper::Method::CONNECT
        && Head::to_origin_form(&mut request).is_ok()
    {
        assert_eq!(Head::read(&mut request).ok().and_then(|sent| sent.name), Some(name));
    }
}

/// Checks that the SNI does not depend on how the bytes are split into reads, and that rustls never reads a different
/// SNI.
pub fn client_hello(bytes: &[u8]) {
    let (whole, mut reader) = (HelloReader::default().read(bytes), HelloReader::default());
    let mut in_parts = (0..=bytes.len()).map(|length| reader.read(bytes.get(..length).unwrap_or_default()));
    assert_eq!(in_parts.find(|hello| *hello != Hello::Incomplete).unwrap_or(Hello::Incomplete), whole);

    let (mut acceptor, mut rest) = (rustls::server::Acceptor::default(), bytes);
    while acceptor.read_tls(&mut rest).is_ok_and(|taken| taken > 0) {}
    if let (Hello::Named(name), Ok(Some(accepted))) = (whole, acceptor.accept())
        && let Some(rustls_name) = accepted.client_hello().server_name()
    {
        assert_eq!(rustls_name.parse().ok(), Some(name));
    }
}

/// Checks that exactly the bytes of the secrets are masked. The input is comma-separated secrets, followed by reads
/// that each start with `|`.
pub fn masker(bytes: &[u8]) {
    let mut parts = bytes.split(|byte| *byte == b'|');
    let secrets = parts.next().unwrap_or_default().split(|byte| *byte == b',').filter(|secret| !secret.is_empty());
    let (secrets, reads): (Vec<Vec<u8>>, Vec<&[u8]>) = (secrets.take(8).map(<[u8]>::to_vec).collect(), parts.collect());
    let (stream, patterns) = (reads.concat(), Arc::new(SecretPatterns::new(secrets.clone())));
    let masked = |framing| {
        let (mut masker, mut out) = (Masker::new(Arc::clone(&patterns), framing), Vec::new());
        for read in &reads {
            out.extend(masker.push(read.to_vec().into(), false));
            assert!(masker.held() == 0 || secrets.iter().any(|secret| masker.held() < secret.len()));
        }
        out.extend(masker.push(Vec::new().into(), true));
        out
    };
    let mut wanted = stream.clone();
    for secret in &secrets {
        for (start, _) in stream.windows(secret.len()).enumerate().filter(|(_, window)| window == secret) {
            wanted.iter_mut().skip(start).take(secret.len()).for_each(|byte| *byte = b'*');
        }
    }
    assert_eq!(masked(Framing::None), wanted);
    assert_eq!(masked(Framing::grpc()).len(), stream.len());

    // The same data is masked as one WebSocket message with a frame for each read, and then as raw WebSocket frames.
    let (mut masker, mut out) = (WebSocketMasker::new(Arc::clone(&patterns)), Vec::new());
    let (mut frames, mut rest) = (Vec::new(), wanted.as_slice());
    for (kind, read) in reads.iter().map(|read| (0, *read)).chain([(0x80, [].as_slice())]) {
        let head = [[kind, 127].as_slice(), &(read.len() as u64).to_be_bytes()].concat();
        let Ok(masked) = masker.push([&head, read].concat().into()) else { return };
        out.extend(masked);
        frames.extend([&head, rest.split_off(..read.len()).unwrap_or_default()].concat());
    }
    assert_eq!(out, frames);
    let length = stream.len();
    assert!(masker.push(stream.into()).unwrap_or_default().len() <= length);
}
