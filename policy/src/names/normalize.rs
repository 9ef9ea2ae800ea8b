//! Validates the text of a domain name, and converts it to the form that is compared.

use crate::addresses::mistyped;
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
        idna::domain_to_ascii(text).map_err(|_| invalid("it has no punycode form; write its `xn--` name"))?
    };
    if name.ends_with('.') {
        name.pop();
    }
    if let Some(bad) = name.bytes().find(|byte| *byte != b'.' && !is_label_byte(*byte)) {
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
    Ok(name)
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
