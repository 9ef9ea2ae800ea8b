//! Validates the text of a domain name, and converts it to the form that is compared.

use crate::addresses::invalid_address;
use crate::diagnostics::Invalid;

/// Returns whether a byte may appear in a label.
pub(super) fn is_label_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'-' || byte == b'_'
}

/// Returns a valid domain name as lower-case ASCII without a final dot. A Unicode name becomes punycode.
pub(super) fn normalize(text: &str) -> Result<String, Invalid> {
    let invalid = |help: &str| Invalid::new(format!("`{text}` is not a domain name"), help);
    let mut name = if text.is_ascii() {
        text.to_ascii_lowercase()
    } else {
        idna::domain_to_ascii(text).map_err(|_| invalid("it cannot be converted to punycode; write its `xn--` form"))?
    };
    if name.ends_with('.') {
        name.pop();
    }
    if let Some(bad) = name.bytes().find(|byte| *byte != b'.' && !is_label_byte(*byte)) {
        return Err(invalid(match bad {
            b' ' | b',' | b';' | b'\t' | b'\n' => "write each domain separately, with no spaces",
            _ => "a domain name may contain only letters, digits, `-`, `_` and dots",
        }));
    }
    if labels(&name).any(<[u8]>::is_empty) {
        return Err(match name.strip_prefix('.') {
            Some(rest) if !rest.is_empty() => invalid(&format!("to match all of its subdomains, write `*.{rest}`")),
            _ => invalid("remove the extra dot; a label cannot be empty"),
        });
    }
    if name.len() > 253 || labels(&name).any(|label| label.len() > 63) {
        return Err(invalid("a domain name has at most 253 characters, and at most 63 in each label"));
    }
    if resembles_address(&name) {
        return Err(invalid_address(text));
    }
    Ok(name)
}

/// Splits a name into labels as bytes, which is several times faster for such short text. The proxy parses a name for
/// every request.
fn labels(name: &str) -> impl DoubleEndedIterator<Item = &[u8]> {
    name.as_bytes().split(|byte| *byte == b'.')
}

/// Returns whether a name looks like an IPv4 address. No top-level domain is a number, and C's `inet_aton` reads
/// `0x7f.1` as an address.
fn resembles_address(name: &str) -> bool {
    let is_number = |label: &[u8]| match label.strip_prefix(b"0x") {
        Some(hex) => hex.iter().all(u8::is_ascii_hexdigit),
        None => label.iter().all(u8::is_ascii_digit),
    };
    let last = labels(name).next_back().unwrap_or_default();
    let starts_with_three_numbers = || labels(name).count() == 4 && labels(name).take(3).all(is_number);
    is_number(last) || (last.iter().any(u8::is_ascii_digit) && starts_with_three_numbers())
}
