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

    /// Whether a byte may stand in a label. The sidecar blocks lookups that hold any other.
    pub fn allows_byte(byte: u8) -> bool {
        byte.is_ascii_alphanumeric() || byte == b'-' || byte == b'_'
    }
}

impl FromStr for DomainName {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let invalid = |help: &str| Invalid::new(format!("`{text}` is not a domain name"), help);
        let ascii = if text.is_ascii() {
            text.to_ascii_lowercase()
        } else {
            idna::domain_to_ascii(text).map_err(|_| invalid("it has no punycode form; write its `xn--` name"))?
        };
        let name = ascii.strip_suffix('.').unwrap_or(&ascii);
        if let Some(bad) = name.bytes().find(|byte| *byte != b'.' && !Self::allows_byte(*byte)) {
            return Err(invalid(match bad {
                b' ' | b',' | b';' | b'\t' | b'\n' => "write one target in each rule, with no spaces",
                _ => "a name holds letters, digits, `-`, `_` and dots",
            }));
        }
        if name.split('.').any(str::is_empty) {
            return Err(match name.strip_prefix('.') {
                Some(rest) if !rest.is_empty() => invalid(&format!("for every name below it, write `*.{rest}`")),
                _ => invalid("no part between its dots may be empty"),
            });
        }
        if name.len() > 253 || name.split('.').any(|label| label.len() > 63) {
            return Err(invalid("a name is at most 253 characters long, and 63 between dots"));
        }
        if resembles_address(name) {
            return Err(mistyped(text));
        }
        Ok(Self(name.to_owned()))
    }
}

/// No top-level domain is a number, and C's `inet_aton` reads `0x7f.1` as an address.
fn resembles_address(name: &str) -> bool {
    let number = |label: &str| match label.strip_prefix("0x") {
        Some(hex) => hex.bytes().all(|byte| byte.is_ascii_hexdigit()),
        None => label.bytes().all(|byte| byte.is_ascii_digit()),
    };
    let last = name.rsplit('.').next().unwrap_or(name);
    let three_numbers = name.split('.').count() == 4 && name.split('.').take(3).all(number);
    number(last) || (three_numbers && last.bytes().any(|byte| byte.is_ascii_digit()))
}

impl fmt::Display for DomainName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// A name, or with `wildcard` every name below it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DomainPattern {
    pub base: DomainName,
    pub wildcard: bool,
}

impl DomainPattern {
    /// A name that matches this pattern and no narrower one, so it stands for the whole pattern in a lookup.
    ///
    /// For a wildcard that is its own text: no rule can name the label `*`.
    pub fn witness(&self) -> String {
        self.to_string()
    }
}

impl FromStr for DomainPattern {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let (base, wildcard) = text.strip_prefix("*.").map_or((text, false), |base| (base, true));
        if text == "*" || text == "*." {
            let help = "for every public name and address, write `defaultAction: allow`; for one site, `*.example.com`";
            return Err(Invalid::new("a bare `*` is not a target", help));
        }
        if let Some((_, tail)) = base.rsplit_once('*') {
            let help = match tail.split_once('.') {
                _ if base.bytes().all(|byte| byte.is_ascii_digit() || b".*".contains(&byte)) => {
                    "for a range of addresses, write a CIDR such as `198.51.100.0/24`".to_owned()
                }
                Some((_, parent)) if parent.contains('.') => {
                    format!("`*.{parent}` matches names at any depth below it")
                }
                _ => "write `*.example.com`, or list each name".to_owned(),
            };
            return Err(Invalid::new(format!("`{text}` has a `*` that is not the whole first label"), help));
        }
        Ok(Self { base: base.parse()?, wildcard })
    }
}

impl fmt::Display for DomainPattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", if self.wildcard { "*." } else { "" }, self.base)
    }
}
