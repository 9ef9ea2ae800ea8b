//! Writes audit events for the packets that the kernel rejects under `run` because they are not TCP or DNS.

use std::io;
use std::sync::Arc;

use egress_policy::Verdict;
use socket2::{SockRef, Socket};
use tokio::net::UdpSocket;

use crate::audit::{Audit, Event, Layer};
use crate::decision::Reason;
use crate::firewall::{netlink, nflog};
use crate::resolver::LeaseManager;

const REPORT_BYTES: usize = 16 << 10;
/// This is more reports than the socket can buffer. A limit is needed because a background process may keep sending.
const MAX_LAST_REPORTS: usize = 1024;

pub struct RejectedPackets {
    reports: UdpSocket,
    lease_manager: Arc<LeaseManager>,
    audit: Arc<Audit>,
}

impl RejectedPackets {
    pub fn new(reports: Socket, lease_manager: Arc<LeaseManager>, audit: Arc<Audit>) -> io::Result<Self> {
        Ok(Self { reports: netlink::into_async(reports)?, lease_manager, audit })
    }

    pub async fn keep_recording(&self) -> io::Result<()> {
        let mut buffer = vec![0; REPORT_BYTES];
        loop {
            // An error means that the socket's buffer overflowed, and some reports were lost.
            let length = self.reports.recv(&mut buffer).await.unwrap_or(0);
            self.record(buffer.get(..length).unwrap_or_default());
            tokio::task::yield_now().await;
        }
    }

    /// Records the reports that are waiting now, without blocking.
    pub fn catch_up(&self) {
        let mut buffer = vec![0; REPORT_BYTES];
        for _ in 0..MAX_LAST_REPORTS {
            match io::Read::read(&mut &*SockRef::from(&self.reports), &mut buffer) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return,
                outcome => self.record(buffer.get(..outcome.unwrap_or(0)).unwrap_or_default()),
            }
        }
    }

    fn record(&self, datagram: &[u8]) {
        // A rejected TCP packet can only be a stray packet of a connection that has ended, so it is not logged.
        for attempt in nflog::attempts(datagram).filter(|attempt| i32::from(attempt.protocol) != nix::libc::IPPROTO_TCP)
        {
            let mut event = Event::new(Layer::Net, Verdict::Blocked, Reason::UnsupportedProtocol).on(attempt.port);
            event.host = self.lease_manager.domains_at(attempt.address).first().map(ToString::to_string);
            event.address = Some(attempt.address);
            event.protocol.get_or_insert_with(|| attempt.protocol_name());
            self.audit.connection(&event);
        }
    }
}
