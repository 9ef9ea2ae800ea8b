//! Domain names and wildcard patterns, in the one spelling that is compared: lower-case ASCII with no final dot.

use std::fmt;
use std::str::FromStr;

use crate::Invalid;
use crate::address::mistyped;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DomainName(String);

impl DomainName {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// For the base of a pattern, which may hold what no name does.
    pub(crate) fn unchecked(text: String) -> Self {
        Self(text)
    }

    /// Whether a byte may stand in a label. The sidecar blocks lookups that hold any other.
    pub fn allows_byte(byte: u8) -> bool {
        byte.is_ascii_alphanumeric() || byte == b'-' || byte == b'_'
    }
}

impl FromStr for DomainName {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let invalid = |help: &str| Invalid::new(format!("`{text}` is not a domain name"), help);
        let mut name = if text.is_ascii() {
            text.to_ascii_lowercase()
        } else {
            idna::domain_to_ascii(text).map_err(|_| invalid("it has no punycode form; write its `xn--` name"))?
        };
        if name.ends_with('.') {
            name.pop();
        }
        if let Some(bad) = name.bytes().find(|byte| *byte != b'.' && !Self::allows_byte(*byte)) {
            return Err(invalid(match bad {
                b' ' | b',' | b';' | b'\t' | b'\n' => "write each name by itself, with no spaces",
                _ => "a name holds letters, digits, `-`, `_` and dots",
            }));
        }
        if labels(&name).any(<[u8]>::is_empty) {
            return Err(match name.strip_prefix('.') {
                Some(rest) if !rest.is_empty() => invalid(&format!("for every name below it, write `*.{rest}`")),
                _ => invalid("no part between its dots may be empty"),
            });
        }
        if name.len() > 253 || labels(&name).any(|label| label.len() > 63) {
            return Err(invalid("a name is at most 253 characters long, and 63 between dots"));
        }
        if resembles_address(&name) {
            return Err(mistyped(text));
        }
        Ok(Self(name))
    }
}

/// As bytes, which is several times faster for text this short. The gateway reads a name in each request.
fn labels(name: &str) -> impl DoubleEndedIterator<Item = &[u8]> {
    name.as_bytes().split(|byte| *byte == b'.')
}

/// No top-level domain is a number, and C's `inet_aton` reads `0x7f.1` as an address.
fn resembles_address(name: &str) -> bool {
    let number = |label: &[u8]| match label.strip_prefix(b"0x") {
        Some(hex) => hex.iter().all(u8::is_ascii_hexdigit),
        None => label.iter().all(u8::is_ascii_digit),
    };
    let last = labels(name).next_back().unwrap_or_default();
    let starts_with_three_numbers = || labels(name).count() == 4 && labels(name).take(3).all(number);
    number(last) || (last.iter().any(u8::is_ascii_digit) && starts_with_three_numbers())
}

impl fmt::Display for DomainName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// A name, or with `wildcard` every name below it.
///
/// Here alone, `base` may hold stars, each for any run of characters within one label. A `base` that starts with `*.`
/// and has no `wildcard` is what a rule writes with `depth: 1`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DomainPattern {
    pub base: DomainName,
    pub wildcard: bool,
}

impl DomainPattern {
    /// A name that matches this pattern and no narrower one, so it stands for the whole pattern in a lookup.
    ///
    /// For a wildcard that is its own text: no rule can name the label `*`, and no star matches it. A star becomes `?`,
    /// which only a star matches.
    pub fn witness(&self) -> String {
        format!("{}{}", if self.wildcard { "*." } else { "" }, self.base.0.replace('*', "?"))
    }
}

impl FromStr for DomainPattern {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let (base, wildcard) = text.strip_prefix("*.").map_or((text, false), |base| (base, true));
        if text == "*" || text == "*." {
            let help = "name each site, as in `*.example.com`; `defaultAction` decides for all other names";
            return Err(Invalid::new("a bare `*` is not a target", help));
        }
        let base = if base.contains('*') { crate::star::parse(text, base)? } else { base.parse()? };
        Ok(Self { base, wildcard })
    }
}

impl fmt::Display for DomainPattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", if self.wildcard { "*." } else { "" }, self.base)
    }
}
