//! Builds a batch of nftables messages, which the kernel applies atomically.

use std::ffi::CString;
use std::io;
use std::net::IpAddr;
use std::time::Duration;

use egress_policy::Point;
use nftnl::nftnl_sys as sys;
use nftnl::{Chain, ChainType, Hook, MsgType, NlMsg, Policy, ProtoFamily, Rule, Table};
use nix::libc;

use super::TABLE;
use super::netlink::{self, NESTED, Netlink, attribute, octets, push_attribute, push_text, text_attribute};
use super::rule_step::{Family, Step, TCP, TIMEOUTS_NAME, TIMEOUTS_TYPE, number, text};
use super::set_element::{Element, MAX_ELEMENTS};
use super::sys::{Attribute, Set, encode};

/// The interval is long, because the kernel scans a whole set to collect its expired elements. Until then it ignores
/// them.
const COLLECTION_INTERVAL_MS: u32 = 30_000;

/// This is how long the kernel tracks an idle open connection. By default it tracks a half-closed one for only a minute
/// or two.
const HALF_CLOSED_SECONDS: u32 = 5 * 86_400;

pub enum SetKind {
    Ports,
    SecretMarks,
    Ranges(Family),
    Leases(Family),
}

/// The hook of a base chain. `Filter` and `Nat` are on the output hook, with their priority.
#[derive(Clone, Copy)]
pub enum BaseChain {
    Filter(i32, Policy),
    Nat(i32),
    Input,
}

pub struct Batch {
    bytes: Vec<u8>,
    /// The offset of the last message, if there is one.
    last: Option<usize>,
}

/// Returns the netlink message type for an nftables message.
pub fn kind(message: i32) -> u16 {
    (libc::NFNL_SUBSYS_NFTABLES << 8 | message) as u16
}

fn boundary_message(kind: i32) -> Vec<u8> {
    netlink::request(kind as u16, 0, 0, libc::NFNL_SUBSYS_NFTABLES as u16, &[])
}

fn c_string(name: &str) -> CString {
    CString::new(name).unwrap_or_default()
}

fn table() -> Table {
    Table::new(c_string(TABLE), ProtoFamily::Inet)
}

fn identity(set: &str) -> Vec<Attribute> {
    vec![text(sys::NFTNL_SET_TABLE, TABLE), text(sys::NFTNL_SET_NAME, set)]
}

impl Batch {
    pub fn new() -> Self {
        Self { bytes: boundary_message(libc::NFNL_MSG_BATCH_BEGIN), last: None }
    }

    /// Returns whether more messages might overflow a socket's default buffer, which cannot be enlarged in a user
    /// namespace.
    pub fn is_full(&self) -> bool {
        self.bytes.len() > 96 << 10
    }

    /// Applies all of the batch or none of it, and leaves the batch empty.
    pub fn commit(&mut self, netlink: &mut Netlink) -> io::Result<()> {
        let Self { mut bytes, last } = std::mem::replace(self, Self::new());
        let Some(last) = last.and_then(|start| bytes.get_mut(start..)) else { return Ok(()) };
        netlink::set_acknowledged(last, true);
        bytes.extend(boundary_message(libc::NFNL_MSG_BATCH_END));
        netlink.exchange(&bytes, |_| {})
    }

    fn push(&mut self, message: &impl NlMsg, change: MsgType) {
        let start = *self.last.insert(self.bytes.len());
        encode(message, change, &mut self.bytes);
        netlink::set_acknowledged(self.bytes.get_mut(start..).unwrap_or_default(), false);
    }

    pub fn table(&mut self, change: MsgType) {
        self.push(&table(), change);
    }

    /// Appends a message without using libnftnl. `push_attributes` appends the message's attributes.
    fn push_raw(&mut self, message: i32, flags: u16, push_attributes: impl FnOnce(&mut Vec<u8>)) {
        self.last = Some(self.bytes.len());
        netlink::push_message(&mut self.bytes, kind(message), flags, |bytes| {
            bytes.extend_from_slice(&[ProtoFamily::Inet as u8, 0, 0, 0]);
            push_attributes(bytes);
        });
    }

    /// Removes every rule from every chain.
    pub fn flush(&mut self) {
        self.push_raw(libc::NFT_MSG_DELRULE, 0, |bytes| push_text(bytes, 1, TABLE));
    }

    /// Adds the conntrack timeout object that [`Step::Timeouts`] refers to, unless it exists. Replacing the object
    /// would detach it from open connections.
    pub fn add_timeouts(&mut self) {
        const FIN_WAIT: u16 = 4;
        const CLOSE_WAIT: u16 = 5;
        let states = [FIN_WAIT, CLOSE_WAIT].map(|state| attribute(state, &HALF_CLOSED_SECONDS.to_be_bytes()));
        let policy = [attribute(2, &[TCP]), attribute(3 | NESTED, &states.concat())];
        let object = [
            text_attribute(1, TABLE),
            text_attribute(2, TIMEOUTS_NAME),
            attribute(3, &TIMEOUTS_TYPE.to_be_bytes()),
            attribute(4 | NESTED, &policy.concat()),
        ];
        self.push_raw(libc::NFT_MSG_NEWOBJ, 0, |bytes| bytes.extend(object.concat()));
    }

    pub fn chain(&mut self, name: &str, base: Option<BaseChain>, change: MsgType) {
        let table = table();
        let mut chain = Chain::new(c_string(name), &table);
        if let Some(base) = base {
            let (hook, kind, priority, policy) = match base {
                BaseChain::Filter(priority, policy) => (Hook::Out, ChainType::Filter, priority, policy),
                BaseChain::Nat(priority) => (Hook::Out, ChainType::Nat, priority, Policy::Accept),
                BaseChain::Input => (Hook::In, ChainType::Filter, 0, Policy::Accept),
            };
            chain.set_hook(hook, priority);
            chain.set_type(kind);
            chain.set_policy(policy);
        }
        self.push(&chain, change);
    }

    pub fn rule(&mut self, chain: &str, steps: &[Step]) {
        let table = table();
        let chain = Chain::new(c_string(chain), &table);
        let mut rule = Rule::new(&chain);
        steps.iter().flat_map(Step::expressions).for_each(|expression| rule.add_expr(&expression));
        self.push(&rule, MsgType::Add);
    }

    pub fn add_set(&mut self, name: &str, kind: &SetKind) {
        // The kernel only stores the key type. `nft list` uses these numbers to format the elements.
        let (key_type, length) = match kind {
            SetKind::Ports => (13, 2),
            SetKind::SecretMarks => (19, 4),
            SetKind::Ranges(Family::V4) | SetKind::Leases(Family::V4) => (7, 4),
            SetKind::Ranges(Family::V6) | SetKind::Leases(Family::V6) => (8, 16),
        };
        let mut attributes = identity(name);
        attributes.extend([
            number(sys::NFTNL_SET_KEY_TYPE, key_type),
            number(sys::NFTNL_SET_KEY_LEN, length),
            number(sys::NFTNL_SET_ID, 1),
        ]);
        match kind {
            SetKind::Ports => {}
            SetKind::Ranges(_) => attributes.push(number(sys::NFTNL_SET_FLAGS, libc::NFT_SET_INTERVAL as u32)),
            SetKind::Leases(_) | SetKind::SecretMarks => attributes.extend([
                number(sys::NFTNL_SET_FLAGS, libc::NFT_SET_TIMEOUT as u32),
                number(sys::NFTNL_SET_GC_INTERVAL, COLLECTION_INTERVAL_MS),
            ]),
        }
        self.push(&Set::new(&attributes), MsgType::Add);
    }

    pub fn remove_set(&mut self, name: &str) {
        self.push(&Set::new(&identity(name)), MsgType::Del);
    }

    fn elements(&mut self, set: &str, elements: &[Element<'_>], change: MsgType) {
        const LIST_TABLE: u16 = 1;
        const LIST_SET: u16 = 2;
        const LIST_ELEMENTS: u16 = 3;
        const LIST_ENTRY: u16 = 1;
        let (message, flags) = match change {
            MsgType::Add => (libc::NFT_MSG_NEWSETELEM, libc::NLM_F_CREATE as u16),
            MsgType::Del => (libc::NFT_MSG_DELSETELEM, 0),
        };
        for elements in elements.chunks(MAX_ELEMENTS) {
            self.push_raw(message, flags, |bytes| {
                push_text(bytes, LIST_TABLE, TABLE);
                push_text(bytes, LIST_SET, set);
                push_attribute(bytes, LIST_ELEMENTS | NESTED, |bytes| {
                    for element in elements {
                        push_attribute(bytes, LIST_ENTRY | NESTED, |bytes| element.push_to(bytes));
                    }
                });
            });
        }
    }

    pub fn add_port(&mut self, set: &str, port: u16) {
        self.elements(set, &[Element::of(port.to_be_bytes())], MsgType::Add);
    }

    pub fn add_secret_mark(&mut self, set: &str, mark: u32, lifetime: Duration) {
        self.elements(set, &[Element { lifetime: Some(lifetime), ..Element::of(mark.to_ne_bytes()) }], MsgType::Add);
    }

    /// Adds IP ranges. The kernel stores a range as its first address and, if there is one, the address after its last.
    pub fn add_ranges(&mut self, set: &str, ranges: &[(IpAddr, IpAddr)]) {
        let end = |past: IpAddr| Element { ends_range: true, ..Element::of(octets(past)) };
        let edges =
            ranges.iter().flat_map(|(first, last)| [Some(Element::of(octets(*first))), last.successor().map(end)]);
        self.elements(set, &edges.flatten().collect::<Vec<_>>(), MsgType::Add);
    }

    /// Adds leases. The domain names are stored in each element's comment, where a restarted sidecar finds them.
    pub fn add_leases<'a>(&mut self, set: &str, leases: impl IntoIterator<Item = (IpAddr, &'a str, Duration)>) {
        let element = |(address, name, lifetime)| Element {
            lifetime: Some(lifetime),
            comment: name,
            ..Element::of(octets(address))
        };
        self.elements(set, &leases.into_iter().map(element).collect::<Vec<_>>(), MsgType::Add);
    }

    /// Removes leases. Deleting an element that has already expired would fail the whole batch, so each is added first.
    pub fn remove_leases(&mut self, set: &str, addresses: impl Iterator<Item = IpAddr>) {
        let elements: Vec<_> = addresses.map(|address| Element::of(octets(address))).collect();
        self.elements(set, &elements, MsgType::Add);
        self.elements(set, &elements, MsgType::Del);
    }
}
