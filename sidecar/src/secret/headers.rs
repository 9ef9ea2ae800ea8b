//! Masks secrets in headers and trailers, including in values that are base64-encoded or percent-encoded.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use hyper::HeaderMap;
use hyper::header::{HeaderName, HeaderValue};

use super::mask::overwritten;
use super::{MIN_MASKED, SecretPatterns};

/// Returns the patterns for the secret in an `Authorization` value, which is the part after the scheme.
pub fn authorization_patterns(value: &[u8]) -> SecretPatterns {
    let credentials = value.splitn(2, |byte| *byte == b' ').last().unwrap_or(value).trim_ascii();
    let unpadded = credentials.split(|byte| *byte == b'=').next().filter(|start| start.len() + 2 >= credentials.len());
    SecretPatterns::of_secrets([credentials].into_iter().chain(unpadded).filter(|secret| secret.len() >= MIN_MASKED))
}

impl SecretPatterns {
    pub fn mask_headers(&self, headers: &mut HeaderMap) {
        for (name, value) in headers.iter_mut() {
            let mut replace = |mask: fn(&Self, &[u8]) -> Option<Vec<u8>>| {
                if let Some(masked) = mask(self, value.as_bytes()) {
                    *value = HeaderValue::from_bytes(&masked).unwrap_or(HeaderValue::from_static("*"));
                }
            };
            if name.as_str().ends_with("-bin") {
                replace(Self::masked_in_base64);
            }
            replace(Self::masked);
            replace(Self::masked_in_percent_encoding);
        }
        // A header whose name contains a secret is removed. Case is ignored, because the name is in lower case here but
        // is forwarded as the server wrote it.
        let contains_one = |name: &&HeaderName| self.is_in_ignoring_case(name.as_str().as_bytes());
        for name in headers.keys().filter(contains_one).cloned().collect::<Vec<_>>() {
            headers.remove(name);
        }
    }

    /// Masks gRPC's binary metadata, which is base64 with or without padding, and may have several comma-separated
    /// values.
    fn masked_in_base64(&self, value: &[u8]) -> Option<Vec<u8>> {
        let mask = |part: &[u8]| {
            let part = part.trim_ascii();
            let engine = if part.ends_with(b"=") { STANDARD } else { STANDARD_NO_PAD };
            Some(engine.encode(self.masked(&engine.decode(part).ok()?)?).into_bytes())
        };
        let parts = || value.split(|byte| *byte == b',');
        parts().find_map(mask)?;
        Some(parts().map(|part| mask(part).unwrap_or_else(|| part.to_vec())).collect::<Vec<_>>().join(&b','))
    }

    /// Masks a value in which any byte may be percent-encoded, as in `grpc-message` and in URLs.
    fn masked_in_percent_encoding(&self, value: &[u8]) -> Option<Vec<u8>> {
        memchr::memchr(b'%', value)?;
        let digit = |offset: usize| char::from(*value.get(offset)?).to_digit(16);
        // `starts` contains the offset in `value` of each decoded byte, followed by the offset of the end.
        let (mut decoded, mut starts, mut offset) = (Vec::new(), vec![0], 0);
        while let Some(&byte) = value.get(offset) {
            let escaped = digit(offset + 1).zip(digit(offset + 2)).filter(|_| byte == b'%');
            decoded.push(escaped.map_or(byte, |(high, low)| (high * 16 + low) as u8));
            offset += if escaped.is_some() { 3 } else { 1 };
            starts.push(offset);
        }
        let matches = self.matches(&decoded).into_iter();
        let matches: Vec<_> = matches
            .filter_map(|(range, fill)| Some((*starts.get(range.start)?..*starts.get(range.end)?, fill)))
            .collect();
        (!matches.is_empty()).then(|| overwritten(value, &matches))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn masked(name: &'static str, value: &'static str) -> String {
        let mut headers = HeaderMap::from_iter([(HeaderName::from_static(name), HeaderValue::from_static(value))]);
        SecretPatterns::of_secrets([b"k%y/1".as_slice()]).mask_headers(&mut headers);
        headers[name].to_str().unwrap().to_owned()
    }

    #[test]
    fn binary_metadata_is_masked_and_keeps_its_padding() {
        // These values are the base64 of `a k%y/1` and `a *****`.
        assert_eq!(masked("grpc-status-details-bin", "YSBrJXkvMQ"), "YSAqKioqKg");
        assert_eq!(masked("x-bin", "AAAA,YSBrJXkvMQ=="), "AAAA,YSAqKioqKg==");
        assert_eq!(masked("x-bin", "AAAA, no base64"), "AAAA, no base64");
    }

    #[test]
    fn any_choice_of_percent_encoded_bytes_is_masked() {
        assert_eq!(masked("grpc-message", "bad%20%6b%25y/1%2F%"), "bad%20*********%2F%");
    }
}
