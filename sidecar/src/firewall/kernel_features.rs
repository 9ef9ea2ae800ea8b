//! Detects optional nftables features. A kernel may be built without them, and the policy is still enforced.

use std::net::Ipv4Addr;

use nftnl::MsgType;
use nix::libc;

use super::batch::Batch;
use super::netlink::Netlink;
use super::rule_step::{Step, TCP};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Feature {
    Log,
    Reject,
    Timeouts,
    Dnat,
}

impl Feature {
    pub const ALL: [Self; 4] = [Self::Log, Self::Reject, Self::Timeouts, Self::Dnat];

    /// Describes what does not work without the feature, and what the kernel needs for it.
    pub fn effect_if_missing(self) -> &'static str {
        match self {
            Self::Log => "connections will not be in the audit log; the kernel needs nft_log and nfnetlink_log",
            Self::Reject => {
                "blocked connections will time out instead of failing at once; the kernel needs nft_reject_inet"
            }
            Self::Timeouts => {
                "a half-closed connection will be dropped after a minute without traffic; the kernel needs CONFIG_NF_CONNTRACK_TIMEOUT"
            }
            Self::Dnat => {
                "DNS lookups from a socket that is bound to an interface will get no answer; the kernel needs nft_nat"
            }
        }
    }

    /// Tests the feature in a chain that no packet reaches, and that the same batch deletes again.
    pub(super) fn is_missing(self, netlink: &mut Netlink) -> bool {
        const CHAIN: &str = "probe";
        let mut batch = Batch::new();
        batch.table(MsgType::Add);
        batch.chain(CHAIN, None, MsgType::Add);
        let step = match self {
            Self::Log => Step::Log("probe"),
            Self::Reject => Step::Reset,
            Self::Dnat => Step::Dnat(Ipv4Addr::LOCALHOST.into(), 1),
            Self::Timeouts => {
                batch.add_timeouts();
                Step::Timeouts
            }
        };
        batch.rule(CHAIN, &[Step::Protocol(TCP), step]);
        batch.chain(CHAIN, None, MsgType::Del);
        let outcome = batch.commit(netlink);
        outcome.is_err_and(|error| matches!(error.raw_os_error(), Some(libc::ENOENT | libc::EOPNOTSUPP)))
    }
}
