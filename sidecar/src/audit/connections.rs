//! Turns the kernel's reports of new connections into audit events, with the name that the address was leased for.

use std::borrow::Cow;
use std::io;
use std::rc::Rc;

use egress_policy::{Basis, Verdict};
use socket2::Socket;

use super::{Event, Layer, rule_text};
use crate::Sidecar;
use crate::firewall::netlink;
use crate::firewall::nflog::{self, Attempt};

pub async fn report_connections(sidecar: Rc<Sidecar>, socket: Socket) -> io::Result<()> {
    let (socket, mut buffer, mut expected) = (netlink::watched(socket)?, vec![0; 16 << 10], 0_u32);
    loop {
        // An error says that reports were dropped, which the sequence numbers count.
        let length = socket.recv(&mut buffer).await.unwrap_or(0);
        for attempt in nflog::attempts(buffer.get(..length).unwrap_or_default()) {
            sidecar.metrics.lost_reports.add(attempt.sequence.wrapping_sub(expected).into());
            expected = attempt.sequence.wrapping_add(1);
            sidecar.audit.connection(&event(&sidecar, &attempt));
        }
        tokio::task::yield_now().await;
    }
}

/// The kernel has the verdict. The evaluator says why, if it still agrees.
fn event(sidecar: &Sidecar, attempt: &Attempt) -> Event {
    let (snapshot, leases) = (sidecar.snapshot(), sidecar.leases.borrow());
    let names = leases.names(attempt.address);
    let decide = |name: &str| snapshot.filter(attempt.address, attempt.port, &snapshot.evaluator.lookup(name).allows);
    let admitted = |name: &&&Rc<str>| attempt.allowed && decide(name).verdict == Verdict::Allowed;
    let host = names.iter().find(admitted).or(names.first());
    let decision = host.map_or_else(|| snapshot.filter(attempt.address, attempt.port, &[]), |name| decide(name));

    let (verdict, rule) = match (attempt.allowed, decision.verdict.passes()) {
        (true, true) | (false, false) => (decision.verdict, rule_text(&snapshot.evaluator, decision.basis)),
        (true, false) => (Verdict::Allowed, "an earlier policy".into()),
        (false, true) if sidecar.is_resolver(attempt.address, attempt.port) => {
            (Verdict::Blocked, "way round the DNS filter".into())
        }
        (false, true) if matches!(decision.basis, Basis::Rule(_)) && host.is_some() => {
            (Verdict::Blocked, "no lease at the time".into())
        }
        (false, true) => (Verdict::Blocked, "an earlier policy".into()),
    };
    sidecar.metrics.connections.count(verdict);
    let mut event = Event::new(Layer::Net, verdict, rule).on(attempt.port);
    (event.host, event.address) = (host.map(ToString::to_string), Some(attempt.address));
    event.protocol.get_or_insert_with(|| match attempt.protocol {
        1 | 58 => Cow::Borrowed("icmp"),
        other => other.to_string().into(),
    });
    event
}
