//! The table `inet opensandbox`: installs a policy and its leases, and keeps the leases current.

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

/// A pass is handed out for the first half of this, so that it cannot expire before its connection has begun.
const SECRET_MARK_LIFETIME: Duration = Duration::from_secs(10);

pub struct Firewall {
    mark: u32,
    table: Mutex<Table>,
    /// Apart from the table, so that most new connections wait for no write to the kernel.
    secret_mark: Mutex<Option<SecretMark>>,
    /// For finding where a lookup was sent, which must not wait for an update's write to the table.
    lookups: Mutex<Netlink>,
}

impl Firewall {
    pub fn open(config: RulesetConfig) -> io::Result<Self> {
        let (mark, lookups) = (config.mark, Mutex::new(Netlink::open()?));
        Ok(Self { mark, table: Mutex::new(Table::open(config)?), secret_mark: Mutex::new(None), lookups })
    }

    /// The mark of the sidecar's own packets.
    pub fn mark(&self) -> u32 {
        self.mark
    }

    /// The mark that the sidecar must open a TCP connection with.
    pub fn secret_mark(&self) -> io::Result<u32> {
        let (mut current, now) = (self.secret_mark.lock(), Instant::now());
        if let Some(secret_mark) = current.filter(|secret_mark| secret_mark.expires > now + SECRET_MARK_LIFETIME / 2) {
            return Ok(secret_mark.mark);
        }
        self.add_secret_mark(&mut current, now)
    }

    /// Makes a new pass before a long write to the table, so that no connection of the sidecar's own waits for that.
    pub fn renew_secret_mark(&self) {
        // If the table takes none, the next connection asks again.
        let _ = self.add_secret_mark(&mut self.secret_mark.lock(), Instant::now());
    }

    fn add_secret_mark(&self, current: &mut Option<SecretMark>, now: Instant) -> io::Result<u32> {
        let secret_mark = SecretMark { mark: rand::random_range(1..=u32::MAX), expires: now + SECRET_MARK_LIFETIME };
        self.table.lock().add_secret_mark(secret_mark, now)?;
        *current = Some(secret_mark);
        Ok(secret_mark.mark)
    }

    /// Replaces all that the table holds. Packets meet the old rules or the new ones, and after an error the old.
    pub fn install(&self, snapshot: &PolicySnapshot, leases: impl Iterator<Item = LeaseChange>) -> io::Result<()> {
        self.table.lock().install(snapshot, leases)
    }

    /// Writes changes to leases. After an error, only [`Self::install`] makes the table whole again.
    pub fn apply(&self, changes: &[LeaseChange]) -> io::Result<()> {
        self.table.lock().apply(changes)
    }

    /// Finds what this kernel lacks that the rules can do without, and leaves it out of them from now on.
    pub fn drop_missing_features(&self) -> Vec<Feature> {
        let mut table = self.table.lock();
        let mut missing = Feature::ALL.to_vec();
        missing.retain(|feature| table.config.has(*feature) && feature.is_missing(&mut table.netlink));
        table.config.missing_features.extend(&missing);
        missing
    }

    /// Whether the table holds rules, which before the first install are an earlier run's.
    pub fn has_rules(&self) -> io::Result<bool> {
        Ok(!read_back::chains(&mut self.table.lock().netlink)?.is_empty())
    }

    pub fn leases(&self) -> io::Result<Vec<InheritedLease>> {
        read_back::leases(&mut self.table.lock().netlink)
    }

    /// Visits the open connections that the policy let through.
    pub fn admitted_flows(&self, visit: impl FnMut(Flow)) -> io::Result<()> {
        conntrack::admitted(&mut self.table.lock().netlink, visit)
    }

    /// Has the rules decide the connection's next packet anew.
    pub fn revoke(&self, flow: Flow) -> io::Result<()> {
        conntrack::revoke(&mut self.table.lock().netlink, flow)
    }

    /// Where `client` had sent what was redirected to `local`.
    pub fn original_destination(
        &self,
        transport: Transport,
        local: SocketAddr,
        client: SocketAddr,
    ) -> io::Result<SocketAddr> {
        conntrack::original_destination(&mut self.lookups.lock(), transport, local, client)
    }

    /// A socket that is told of every change to nftables but this firewall's own.
    pub fn monitor(&self) -> io::Result<Socket> {
        let (socket, own) = (netlink::open(1 << (libc::NFNLGRP_NFTABLES - 1))?, self.table.lock().netlink.port()?);
        // The sender's port is at offset 12 of the header, and a filter loads it as big-endian.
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

/// Whether a notice from [`Firewall::monitor`] is about this table. Every kind names its table first.
pub fn concerns_table(datagram: &[u8]) -> bool {
    netlink::messages(datagram)
        .any(|message| message.attributes().get(1).and_then(netlink::Attributes::text) == Some(TABLE))
}

/// Removes the table, if it is there.
pub fn remove() -> io::Result<()> {
    let mut batch = Batch::new();
    batch.table(MsgType::Add);
    batch.table(MsgType::Del);
    batch.commit(&mut Netlink::open()?)
}

/// Whether an earlier run left rules that filter connections.
pub fn is_filtering() -> bool {
    Netlink::open()
        .and_then(|mut netlink| read_back::chains(&mut netlink))
        .is_ok_and(|chains| chains.iter().any(|chain| chain == ruleset::LEASED))
}

/// Whether an earlier run left pods and Services to the CNI, so that its start gate had opened or it had none.
pub fn is_delegating() -> bool {
    Netlink::open()
        .and_then(|mut netlink| read_back::sets(&mut netlink))
        .is_ok_and(|sets| sets.iter().any(|set| set.starts_with(read_back::DELEGATION_SETS)))
}

/// Whether no other sidecar is at work here. Each holds the log group, which a workload cannot take.
pub fn no_other_sidecar_is_running() -> bool {
    nflog::subscribe().is_ok()
}
