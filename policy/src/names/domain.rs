//! Defines a validated domain name.

use std::cmp::Ordering;
use std::fmt;
use std::str::FromStr;

use super::glob::Glob;
use super::normalize::{is_label_byte, normalize};
use super::set_name::SetName;
use crate::diagnostics::Invalid;

/// A valid domain name, as lower-case ASCII without a final dot.
///
/// The one exception is the public field [`DomainPattern::base`](super::DomainPattern::base), which has this type for
/// compatibility even when it is not a domain name.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct DomainName(pub(super) Base);

/// What a pattern is based on. Only `pattern.rs` creates the variants other than `Name`, and it gives them out only
/// through the released field `DomainPattern::base`.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Base {
    Name(String),
    Glob(Glob),
    Set(SetName),
}

impl DomainName {
    pub fn as_str(&self) -> &str {
        match &self.0 {
            Base::Name(name) => name,
            Base::Glob(glob) => glob.as_str(),
            Base::Set(set) => set.with_at_sign(),
        }
    }

    /// Returns whether a byte may appear in a label. The sidecar blocks DNS queries that contain any other byte.
    pub fn allows_byte(byte: u8) -> bool {
        is_label_byte(byte)
    }
}

impl FromStr for DomainName {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        normalize(text).map(|name| Self(Base::Name(name)))
    }
}

/// Names sort by their text. Generated output depends on this order.
impl Ord for DomainName {
    fn cmp(&self, other: &Self) -> Ordering {
        self.as_str().cmp(other.as_str())
    }
}

impl PartialOrd for DomainName {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl fmt::Display for DomainName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

impl fmt::Debug for DomainName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("DomainName").field(&self.as_str()).finish()
    }
}

/// Returns the parent domains of a name, longest first: `b.c` and `c` for `a.b.c`.
pub fn parents(name: &str) -> impl Iterator<Item = &str> {
    std::iter::successors(Some(name), |name| name.get(name.bytes().position(|byte| byte == b'.')? + 1..)).skip(1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn name_is_normalized_to_lower_case_punycode_without_a_final_dot() {
        for (text, expected) in [("A.Test.", "a.test"), ("bücher.test", "xn--bcher-kva.test"), ("_a.test", "_a.test")]
        {
            assert_eq!(text.parse::<DomainName>().unwrap().as_str(), expected);
        }
    }

    #[test]
    fn wildcards_sets_and_addresses_are_not_names() {
        let too_long = format!("{}.test", "a".repeat(64));
        for text in ["*.a.test", "a*.b.test", "@pypi", "198.51.100.7", "0x7f.1", "a..test", "a b", "", &too_long] {
            assert!(text.parse::<DomainName>().is_err(), "{text}");
        }
    }

    #[test]
    fn parents_are_listed_longest_first() {
        assert_eq!(parents("a.b.c").collect::<Vec<_>>(), ["b.c", "c"]);
        assert_eq!(parents("c").count(), 0);
    }
}
