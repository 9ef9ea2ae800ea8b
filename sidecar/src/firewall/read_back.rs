//! Reads the current contents of the table, which may come from an earlier sidecar process or from another program.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use nftnl::ProtoFamily;
use nix::libc;

use super::TABLE;
use super::batch::kind;
use super::netlink::{self, Attributes, DUMP, Netlink, text_attribute};
use crate::dns_state::InheritedLease;

/// The name prefixes of the sets of leases, and of the sets that only record the domains of connections that outlived
/// their lease.
pub const LEASE_SETS: &str = "lease";
pub const NAME_ONLY_SETS: &str = "past";
/// The name prefix of a set that records the upstream resolvers of the first start. Its keys are their positions, and
/// its comments are their addresses.
pub const UPSTREAM_SETS: &str = "upstreams";
/// The name prefix of an empty set whose existence records that the rules delegate pods and Services to the CNI.
pub const DELEGATION_SETS: &str = "delegated";

fn dump(
    netlink: &mut Netlink,
    message: i32,
    set: Option<&str>,
    mut found: impl FnMut(Attributes<'_>),
) -> io::Result<()> {
    let scope: Vec<Vec<u8>> =
        [text_attribute(1, TABLE)].into_iter().chain(set.map(|set| text_attribute(2, set))).collect();
    let outcome =
        netlink.exchange(&netlink::request(kind(message), DUMP, ProtoFamily::Inet as u8, 0, &scope), |reply| {
            if reply.attributes().get(1).and_then(Attributes::text) == Some(TABLE) {
                found(reply.attributes());
            }
        });
    outcome.or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

fn names(netlink: &mut Netlink, message: i32, attribute: u16) -> io::Result<Vec<String>> {
    let mut names = Vec::new();
    dump(netlink, message, None, |object| {
        names.extend(object.get(attribute).and_then(Attributes::text).map(str::to_owned))
    })?;
    // Anonymous sets and chains belong to a rule, and are deleted with it.
    names.retain(|name| !name.starts_with("__"));
    Ok(names)
}

pub fn sets(netlink: &mut Netlink) -> io::Result<Vec<String>> {
    names(netlink, libc::NFT_MSG_GETSET, 2)
}

pub fn chains(netlink: &mut Netlink) -> io::Result<Vec<String>> {
    names(netlink, libc::NFT_MSG_GETCHAIN, 3)
}

pub fn leases(netlink: &mut Netlink) -> io::Result<Vec<InheritedLease>> {
    elements(netlink, &[LEASE_SETS, NAME_ONLY_SETS])
}

pub fn upstreams() -> io::Result<Vec<SocketAddr>> {
    let mut notes = elements(&mut Netlink::open()?, &[UPSTREAM_SETS])?;
    notes.sort_by_key(|note| note.address);
    notes.dedup_by_key(|note| note.address);
    Ok(notes.iter().filter_map(|note| note.names.parse().ok()).collect())
}

fn elements(netlink: &mut Netlink, prefixes: &[&str]) -> io::Result<Vec<InheritedLease>> {
    let mut leases = Vec::new();
    for set in sets(netlink)?.iter().filter(|set| prefixes.iter().any(|prefix| set.starts_with(prefix))) {
        let is_name_only = set.starts_with(NAME_ONLY_SETS);
        dump(netlink, libc::NFT_MSG_GETSETELEM, Some(set), |list| {
            leases.extend(list.get(3).into_iter().flatten().filter_map(|(_, element)| lease(element, is_name_only)));
        })?;
    }
    Ok(leases)
}

pub fn lease(element: Attributes<'_>, is_name_only: bool) -> Option<InheritedLease> {
    const KEY: u16 = 1;
    const EXPIRATION: u16 = 5;
    const COMMENT: u16 = 6;
    Some(InheritedLease {
        address: element.get(KEY)?.get(1)?.address()?,
        remaining: Duration::from_millis(u64::from_be_bytes(element.get(EXPIRATION)?.array()?)),
        names: Attributes(element.get(COMMENT)?.0.get(2..)?).text()?.to_owned(),
        is_name_only,
    })
}
