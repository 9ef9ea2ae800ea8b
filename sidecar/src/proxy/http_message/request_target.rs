//! Escapes the bytes in a request target that clients send and servers accept, but that the `http` crate rejects.

/// Returns the percent-encoding that browsers use for such a byte, or `None` for any other byte.
pub fn escape(byte: u8, is_in_query: bool) -> Option<&'static [u8]> {
    match byte {
        b'<' => Some(b"%3C"),
        b'>' => Some(b"%3E"),
        b'`' if !is_in_query => Some(b"%60"),
        b'"' if is_in_query => Some(b"%22"),
        _ => None,
    }
}

pub fn escaped(target: &[u8]) -> Vec<u8> {
    let (mut escaped, mut is_in_query) = (Vec::with_capacity(target.len()), false);
    for byte in target {
        is_in_query |= *byte == b'?';
        escaped.extend_from_slice(escape(*byte, is_in_query).unwrap_or(std::slice::from_ref(byte)));
    }
    escaped
}

#[cfg(test)]
mod tests {
    #[test]
    fn http_crate_accepts_every_printable_byte_after_escaping() {
        for character in '!'..='~' {
            let target = format!("/a{character}b?c{character}d");
            assert!(hyper::Uri::try_from(super::escaped(target.as_bytes())).is_ok(), "{character}");
        }
    }
}
