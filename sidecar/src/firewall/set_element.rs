//! Encodes the elements of nftables sets for netlink. This is done without libnftnl for speed, because every new DNS
//! answer adds elements.

use std::time::Duration;

use nix::libc;

use super::netlink::{NESTED, push_attribute, push_value};
use crate::dns_state::MAX_NAMES_BYTES;

/// One netlink attribute can list this many elements, because its length field has 16 bits.
pub const MAX_ELEMENTS: usize = 128;

// These are the kernel's numbers for the attributes of an element.
const KEY: u16 = 1;
const KEY_VALUE: u16 = 1;
const FLAGS: u16 = 3;
const TIMEOUT: u16 = 4;
const USER_DATA: u16 = 6;

#[derive(Default)]
pub struct Element<'a> {
    pub key: Vec<u8>,
    /// Whether the key is the first address after a range.
    pub ends_range: bool,
    pub lifetime: Option<Duration>,
    /// The comment that `nft list` shows. It is omitted if it is too long.
    pub comment: &'a str,
}

impl Element<'_> {
    pub fn of(key: impl Into<Vec<u8>>) -> Self {
        Self { key: key.into(), ..Self::default() }
    }

    /// Appends the element's attributes.
    pub fn push_to(&self, bytes: &mut Vec<u8>) {
        push_attribute(bytes, KEY | NESTED, |bytes| push_value(bytes, KEY_VALUE, &[&self.key]));
        if self.ends_range {
            push_value(bytes, FLAGS, &[&libc::NFT_SET_ELEM_INTERVAL_END.to_be_bytes()]);
        }
        if let Some(lifetime) = self.lifetime {
            let milliseconds = u64::try_from(lifetime.as_millis()).unwrap_or(u64::MAX).max(1);
            push_value(bytes, TIMEOUT, &[&milliseconds.to_be_bytes()]);
        }
        if (1..=MAX_NAMES_BYTES).contains(&self.comment.len()) {
            push_value(bytes, USER_DATA, &[&[0, self.comment.len() as u8 + 1], self.comment.as_bytes(), &[0]]);
        }
    }
}
