//! Encodes a secret for URLs, JSON and base64, both as the proxy sends it and as servers may echo it.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD_NO_PAD, URL_SAFE_NO_PAD};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
/// The characters that Python's `quote` and JavaScript's `encodeURIComponent` encode.
const PYTHON: &AsciiSet = &RESERVED.remove(b'/');
const JAVASCRIPT: &AsciiSet = &RESERVED.remove(b'!').remove(b'*').remove(b'\'').remove(b'(').remove(b')');
/// Go, Gson and .NET each write these characters as `\u00XX` in JSON, although they need not.
const ESCAPED_IN_JSON: [&str; 3] = ["<>&", "<>&='", "<>&+'`"];
/// A shorter secret is not searched for in base64, because its encoding could occur there by chance.
const MIN_IN_BASE64: usize = 8;

pub(super) fn url_encoded(value: &[u8]) -> Vec<u8> {
    percent_encode(value, RESERVED).to_string().into()
}

pub(super) fn json_escaped(value: &[u8]) -> Vec<u8> {
    let quoted = serde_json::Value::from(String::from_utf8_lossy(value)).to_string();
    quoted.as_bytes().get(1..quoted.len() - 1).unwrap_or_default().to_vec()
}

/// Returns the secret in each JSON and URL encoding. For most secrets, all of these are identical.
pub(super) fn encoded_forms(secret: &[u8]) -> Vec<Vec<u8>> {
    let json = String::from_utf8_lossy(&json_escaped(secret)).into_owned();
    let mut texts = vec![json.replace('/', "\\/"), json.clone()];
    for escaped in ESCAPED_IN_JSON {
        let escape = |with: fn(u32) -> String| -> String {
            json.chars()
                .map(|character| if escaped.contains(character) { with(character.into()) } else { character.into() })
                .collect()
        };
        texts.extend([escape(|code| format!("\\u{code:04x}")), escape(|code| format!("\\u{code:04X}"))]);
    }
    for set in [RESERVED, PYTHON, JAVASCRIPT] {
        let parts = percent_encode(secret, set);
        let in_upper_case = parts.to_string();
        let in_lower_case = parts.map(|part| if part.starts_with('%') { part.to_lowercase() } else { part.to_owned() });
        for text in [in_upper_case, in_lower_case.collect()] {
            texts.extend([text.replace("%20", "+"), text]);
        }
    }
    texts.into_iter().map(String::into_bytes).chain([secret.to_vec()]).collect()
}

/// Returns the base64 characters that depend only on the secret when it is part of a longer text, for each of its three
/// alignments. Connect's error details, gRPC-Web's trailers and protobuf's JSON all embed bytes in a body that way.
pub(super) fn base64_forms(secret: &[u8]) -> Vec<Vec<u8>> {
    if secret.len() < MIN_IN_BASE64 {
        return Vec::new();
    }
    let mut texts = Vec::new();
    for offset in 0..3_usize {
        let shifted = [&vec![0; offset], secret].concat();
        let own = (offset * 8).div_ceil(6)..shifted.len() * 8 / 6;
        for engine in [STANDARD_NO_PAD, URL_SAFE_NO_PAD] {
            texts.extend(engine.encode(&shifted).as_bytes().get(own.clone()).map(<[u8]>::to_vec));
        }
    }
    texts
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn output_of_each_common_encoder_is_recognized() {
        let known = encoded_forms(b"a/b+c d&!=");
        for text in [
            "a/b+c d&!=",
            "a%2Fb%2Bc%20d%26%21%3D",
            "a%2fb%2bc+d%26%21%3d",
            "a/b%2Bc%20d%26%21%3D",
            "a%2Fb%2Bc%20d%26!%3D",
            r"a\/b+c d&!=",
            r"a/b+c d\u0026!=",
            r"a/b+c d\u0026!\u003d",
            r"a/b\u002Bc d\u0026!=",
        ] {
            assert!(known.contains(&text.into()), "{text}");
        }
    }
}
