//! Manages the nftables table `inet opensandbox`: installs a policy with its leases, and keeps the leases up to date.

mod batch;
pub(crate) mod conntrack;
mod kernel_features;
pub(crate) mod netlink;
pub(crate) mod nflog;
pub(crate) mod read_back;
mod rule_step;
mod ruleset;
pub(crate) mod run_loopback;
pub(crate) mod run_ruleset;
mod set_element;
mod sys;
mod table;

use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use nftnl::MsgType;
use nix::libc;
use parking_lot::Mutex;
use socket2::{SockFilter, Socket};

use crate::decision::PolicySnapshot;
use crate::dns_state::{InheritedLease, LeaseChange};
use crate::protocol::Transport;
use batch::Batch;
use conntrack::Flow;
use netlink::Netlink;
use table::{SecretMark, Table};

pub use kernel_features::Feature;
pub use ruleset::RulesetConfig;

pub const TABLE: &str = "opensandbox";

/// A secret mark is used only during the first half of its lifetime, so that it cannot expire before a connection has
/// started.
const SECRET_MARK_LIFETIME: Duration = Duration::from_secs(10);

pub struct Firewall {
    mark: u32,
    table: Mutex<Table>,
    /// The current secret mark has its own lock, so that most new connections need not wait for a write to the table.
    secret_mark: Mutex<Option<SecretMark>>,
    /// A separate socket for finding a query's original destination, which must not wait while an update writes the
    /// table.
    lookups: Mutex<Netlink>,
}

impl Firewall {
    pub fn open(config: RulesetConfig) -> io::Result<Self> {
        let (mark, lookups) = (config.mark, Mutex::new(Netlink::open()?));
        Ok(Self { mark, table: Mutex::new(Table::open(config)?), secret_mark: Mutex::new(None), lookups })
    }

    /// Returns the packet mark of the sidecar's own traffic.
    pub fn mark(&self) -> u32 {
        self.mark
    }

    /// Returns the short-lived secret mark with which the sidecar must open its own TCP connections.
    pub fn secret_mark(&self) -> io::Result<u32> {
        let (mut current, now) = (self.secret_mark.lock(), Instant::now());
        if let Some(secret_mark) = current.filter(|secret_mark| secret_mark.expires > now + SECRET_MARK_LIFETIME / 2) {
            return Ok(secret_mark.mark);
        }
        self.add_secret_mark(&mut current, now)
    }

    /// Creates a new secret mark ahead of a long write to the table, so that the sidecar's own connections need not
    /// wait for that write.
    pub fn renew_secret_mark(&self) {
        // If this fails, the next connection tries again.
        let _ = self.add_secret_mark(&mut self.secret_mark.lock(), Instant::now());
    }

    fn add_secret_mark(&self, current: &mut Option<SecretMark>, now: Instant) -> io::Result<u32> {
        let secret_mark = SecretMark { mark: rand::random_range(1..=u32::MAX), expires: now + SECRET_MARK_LIFETIME };
        self.table.lock().add_secret_mark(secret_mark, now)?;
        *current = Some(secret_mark);
        Ok(secret_mark.mark)
    }

    /// Replaces the contents of the table. Each packet sees either the old rules or the new ones. After an error, the
    /// old rules stay.
    pub fn install(&self, snapshot: &PolicySnapshot, leases: impl Iterator<Item = LeaseChange>) -> io::Result<()> {
        self.table.lock().install(snapshot, leases)
    }

    /// Applies changes to leases. After an error, the table is incomplete until the next [`Self::install`].
    pub fn apply(&self, changes: &[LeaseChange]) -> io::Result<()> {
        self.table.lock().apply(changes)
    }

    /// Detects the optional features that this kernel lacks, and leaves them out of all later rules.
    pub fn drop_missing_features(&self) -> Vec<Feature> {
        let mut table = self.table.lock();
        let mut missing = Feature::ALL.to_vec();
        missing.retain(|feature| table.config.has(*feature) && feature.is_missing(&mut table.netlink));
        table.config.missing_features.extend(&missing);
        missing
    }

    /// Returns whether the table contains rules. Before the first install, any rules are from an earlier sidecar
    /// process.
    pub fn has_rules(&self) -> io::Result<bool> {
        Ok(!read_back::chains(&mut self.table.lock().netlink)?.is_empty())
    }

    pub fn leases(&self) -> io::Result<Vec<InheritedLease>> {
        read_back::leases(&mut self.table.lock().netlink)
    }

    /// Calls `visit` for each open connection that the policy allowed.
    pub fn admitted_flows(&self, visit: impl FnMut(Flow)) -> io::Result<()> {
        conntrack::admitted(&mut self.table.lock().netlink, visit)
    }

    /// Makes the rules evaluate the connection's next packet again.
    pub fn revoke(&self, flow: Flow) -> io::Result<()> {
        conntrack::revoke(&mut self.table.lock().netlink, flow)
    }

    /// Returns the destination that `client` used before its packet was redirected to `local`.
    pub fn original_destination(
        &self,
        transport: Transport,
        local: SocketAddr,
        client: SocketAddr,
    ) -> io::Result<SocketAddr> {
        conntrack::original_destination(&mut self.lookups.lock(), transport, local, client)
    }

    /// Opens a socket that is notified of every change to nftables, except the changes that this firewall makes.
    pub fn monitor(&self) -> io::Result<Socket> {
        let (socket, own) = (netlink::open(1 << (libc::NFNLGRP_NFTABLES - 1))?, self.table.lock().netlink.port()?);
        // The sender's netlink port is at offset 12 of the header, and BPF loads it as a big-endian number.
        let filter = [
            SockFilter::new((libc::BPF_LD | libc::BPF_W | libc::BPF_ABS) as u16, 0, 0, 12),
            SockFilter::new((libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K) as u16, 0, 1, own.to_be()),
            SockFilter::new((libc::BPF_RET | libc::BPF_K) as u16, 0, 0, 0),
            SockFilter::new((libc::BPF_RET | libc::BPF_K) as u16, 0, 0, u32::MAX),
        ];
        socket.attach_filter(&filter)?;
        Ok(socket)
    }
}

/// Returns whether a notification from [`Firewall::monitor`] is about our table. In every kind of notification, the
/// first attribute names the table.
pub fn concerns_table(datagram: &[u8]) -> bool {
    netlink::messages(datagram)
        .any(|message| message.attributes().get(1).and_then(netlink::Attributes::text) == Some(TABLE))
}

/// Removes the table, if it exists.
pub fn remove() -> io::Result<()> {
    let mut batch = Batch::new();
    batch.table(MsgType::Add);
    batch.table(MsgType::Del);
    batch.commit(&mut Netlink::open()?)
}

/// Returns whether an earlier sidecar process left rules that filter connections.
pub fn is_filtering() -> bool {
    Netlink::open()
        .and_then(|mut netlink| read_back::chains(&mut netlink))
        .is_ok_and(|chains| chains.iter().any(|chain| chain == ruleset::LEASED))
}

/// Returns whether an earlier sidecar process delegated pods and Services to the CNI. If so, its start gate had opened,
/// or it had none.
pub fn is_delegating() -> bool {
    Netlink::open()
        .and_then(|mut netlink| read_back::sets(&mut netlink))
        .is_ok_and(|sets| sets.iter().any(|set| set.starts_with(read_back::DELEGATION_SETS)))
}

/// A running sidecar is bound to the NFLOG group, and a workload cannot bind to it. So if binding succeeds, no other
/// sidecar is running.
pub fn no_other_sidecar_is_running() -> bool {
    nflog::subscribe().is_ok()
}
