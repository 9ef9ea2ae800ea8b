//! Turns the kernel's reports of new connections into audit events, and adds the domain that each IP address was leased
//! for.

use std::io;
use std::sync::Arc;

use egress_policy::{Basis, Verdict};
use socket2::Socket;

use crate::audit::{Audit, Event, Layer};
use crate::decision::{PolicySnapshot, Reason};
use crate::dialer::Dialer;
use crate::firewall::netlink;
use crate::firewall::nflog::{self, LoggedConnection};
use crate::metrics::Metrics;
use crate::resolver::LeaseManager;

pub struct ConnectionLogger {
    pub lease_manager: Arc<LeaseManager>,
    /// The dialer knows which addresses are DNS resolvers.
    pub dialer: Arc<Dialer>,
    pub audit: Arc<Audit>,
    pub metrics: Arc<Metrics>,
}

impl ConnectionLogger {
    pub async fn run(self, socket: Socket) -> io::Result<()> {
        let (socket, policy) = (netlink::into_async(socket)?, self.lease_manager.policy());
        let (mut buffer, mut expected) = (vec![0; 16 << 10], 0_u32);
        loop {
            // An error means that the kernel dropped reports. The gap in the sequence numbers counts them.
            let length = socket.recv(&mut buffer).await.unwrap_or(0);
            for attempt in nflog::attempts(buffer.get(..length).unwrap_or_default()) {
                self.metrics.lost_kernel_reports.add(attempt.sequence.wrapping_sub(expected).into());
                expected = attempt.sequence.wrapping_add(1);
                self.audit.connection(&self.event(&policy.get(), &attempt));
            }
            tokio::task::yield_now().await;
        }
    }

    /// Builds the event for a report. The kernel's verdict is what happened. The policy supplies the reason, if it
    /// still gives the same verdict.
    fn event(&self, snapshot: &PolicySnapshot, attempt: &LoggedConnection) -> Event {
        let names = self.lease_manager.domains_at(attempt.address);
        let decide =
            |name: &str| snapshot.filter(attempt.address, attempt.port, &snapshot.evaluator.lookup(name).allows);
        let admitted = |name: &&Arc<str>| attempt.allowed && decide(name).verdict == Verdict::Allowed;
        let host = names.iter().find(admitted).or(names.first());
        let decision = host.map_or_else(|| snapshot.filter(attempt.address, attempt.port, &[]), |name| decide(name));

        let (verdict, cause) = match (attempt.allowed, decision.verdict.passes()) {
            (true, true) | (false, false) => (decision.verdict, snapshot.cause_at(decision.basis, attempt.address)),
            (true, false) => (Verdict::Allowed, Reason::EarlierPolicy.into()),
            (false, true) if self.dialer.is_resolver(attempt.address, attempt.port) => {
                (Verdict::Blocked, Reason::DnsFilterBypass.into())
            }
            (false, true) if matches!(decision.basis, Basis::Rule(_)) && host.is_some() => {
                (Verdict::Blocked, Reason::NoLease.into())
            }
            (false, true) => (Verdict::Blocked, Reason::EarlierPolicy.into()),
        };
        let mut event = Event::new(Layer::Net, verdict, cause).on(attempt.port);
        event.is_delegated = attempt.allowed && decision.basis == Basis::LeftToCni;
        (event.host, event.address) = (host.map(ToString::to_string), Some(attempt.address));
        event.protocol.get_or_insert_with(|| attempt.protocol_name());
        event
    }
}
