//! Masks secrets in a body that is entirely base64, as in gRPC-Web's text format. Padding may occur anywhere, and is
//! preserved.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::{Buf, Bytes, BytesMut};

use super::Masker;

const GROUP_LETTERS: usize = 4;

pub struct Base64Masker {
    masker: Masker,
    /// The characters of an incomplete group of four.
    replies: BytesMut,
    /// The decoded length of each group that has not been output yet.
    group_sizes: VecDeque<u8>,
    /// Masked bytes that are too few to fill the first of those groups.
    masked: BytesMut,
}

impl Base64Masker {
    pub fn new(masker: Masker) -> Self {
        Self { masker, replies: BytesMut::new(), group_sizes: VecDeque::new(), masked: BytesMut::new() }
    }

    /// Consumes the next characters, and returns those that may be forwarded. Invalid base64 is an error.
    pub fn push(&mut self, next: &[u8], is_last: bool) -> io::Result<Bytes> {
        self.replies.extend_from_slice(next);
        let mut decoded = Vec::new();
        while let Some(group) = self.replies.get(..GROUP_LETTERS) {
            let before = decoded.len();
            STANDARD.decode_vec(group, &mut decoded).map_err(|_| ErrorKind::InvalidData)?;
            self.group_sizes.push_back((decoded.len() - before) as u8);
            self.replies.advance(GROUP_LETTERS);
        }
        if is_last && !self.replies.is_empty() {
            return Err(ErrorKind::InvalidData.into());
        }
        self.masked.extend_from_slice(&self.masker.push(decoded.into(), is_last));
        let mut out = String::new();
        while let Some(size) = self.group_sizes.pop_front_if(|size| usize::from(*size) <= self.masked.len()) {
            STANDARD.encode_string(self.masked.split_to(size.into()), &mut out);
        }
        Ok(out.into())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::secret::{Framing, SecretPatterns};

    fn masker() -> Base64Masker {
        Base64Masker::new(Masker::new(Arc::new(SecretPatterns::new(vec!["sk-live".into()])), Framing::None))
    }

    #[test]
    fn secret_is_masked_across_padding_however_the_stream_is_split() {
        let encode = |parts: [&str; 3]| parts.map(|part| STANDARD.encode(part)).concat();
        let sent = encode(["a sk", "-l", "ive, sk"]);
        for size in 1..=sent.len() {
            let (mut masker, mut out) = (masker(), Vec::new());
            out.extend(sent.as_bytes().chunks(size).flat_map(|read| masker.push(read, false).unwrap()));
            out.extend(masker.push(b"", true).unwrap());
            assert_eq!(String::from_utf8(out).unwrap(), encode(["a **", "**", "***, sk"]), "{size}");
        }
    }

    #[test]
    fn text_that_is_not_base64_is_an_error() {
        assert!(masker().push(b"sk-live!", false).is_err() && masker().push(b"c2s", true).is_err());
    }
}
