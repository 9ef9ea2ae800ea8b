//! Puts what is not TCP, which the kernel refuses by itself, into the audit log.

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
/// More than the socket holds, and a bound all the same, since a daemon may go on sending.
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
            // An error says that a flood has outrun the socket.
            let length = self.reports.recv(&mut buffer).await.unwrap_or(0);
            self.record(buffer.get(..length).unwrap_or_default());
            tokio::task::yield_now().await;
        }
    }

    /// Records the reports that are waiting now.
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
        // TCP gets here only as a stray packet of a connection that has ended.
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
