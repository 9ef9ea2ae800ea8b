//! Installs the rules for the namespace of `run`. They redirect DNS queries and TCP to listeners on loopback, and
//! reject everything else.
//!
//! These rules contain no policy. The namespace has no interface but loopback, so nothing could leave it even without
//! them.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use egress_policy::sidecar_ports;
use nftnl::{MsgType, Policy};
use socket2::Socket;

use super::batch::{BaseChain, Batch};
use super::netlink::Netlink;
use super::nflog;
use super::rule_step::Step::{self, *};
use super::rule_step::{TCP, UDP};
use super::run_loopback::OWN_ADDRESSES;
use crate::decision::denials::{DENIAL_ADDRESS, DENIAL_PORTS};

/// Installs the rules in this namespace. Returns the socket that reports rejected packets, if the kernel supports
/// NFLOG.
pub fn install() -> io::Result<Option<Socket>> {
    let mut netlink = Netlink::open()?;
    let reports = nflog::subscribe_unbatched().ok();
    if reports.is_some() && commit(&[Log("blocked"), Prohibit], &mut netlink).is_ok() {
        return Ok(reports);
    }
    commit(&[Prohibit], &mut netlink).or_else(|_| commit(&[Drop], &mut netlink))?;
    Ok(None)
}

fn commit(refusal: &[Step], netlink: &mut Netlink) -> io::Result<()> {
    let mut batch = Batch::new();
    batch.table(MsgType::Add);

    batch.chain("divert", Some(BaseChain::Nat(-150)), MsgType::Add);
    for protocol in [UDP, TCP] {
        batch.rule("divert", &[Protocol(protocol), Ports(53, 53), Redirect(sidecar_ports::DNS)]);
    }
    let to_denial_address = Destination(DENIAL_ADDRESS, DENIAL_ADDRESS);
    for port in DENIAL_PORTS {
        batch.rule(
            "divert",
            &[to_denial_address.clone(), Protocol(TCP), Ports(port, port), Redirect(sidecar_ports::GATEWAY)],
        );
    }
    accept_what_stays_inside("divert", &mut batch);
    batch.rule("divert", &[Protocol(TCP), Redirect(sidecar_ports::GATEWAY)]);

    // This chain runs after `divert`, so redirected packets already have a loopback destination.
    batch.chain("refuse", Some(BaseChain::Filter(0, Policy::Accept)), MsgType::Add);
    // On its other ports, a blocked domain must not lead to one of the command's own servers.
    if refusal.contains(&Prohibit) {
        batch.rule("refuse", &[to_denial_address.clone(), Protocol(TCP), Reset]);
    }
    batch.rule("refuse", &[to_denial_address, Drop]);
    accept_what_stays_inside("refuse", &mut batch);
    batch.rule("refuse", refusal);
    batch.commit(netlink)
}

fn accept_what_stays_inside(chain: &str, batch: &mut Batch) {
    batch.rule(
        chain,
        &[Destination(Ipv4Addr::new(127, 0, 0, 0).into(), Ipv4Addr::new(127, 255, 255, 255).into()), Accept],
    );
    for address in OWN_ADDRESSES.into_iter().chain([IpAddr::V6(Ipv6Addr::LOCALHOST)]) {
        batch.rule(chain, &[Destination(address, address), Accept]);
    }
}
