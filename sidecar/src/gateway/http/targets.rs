//! Percent-encodes the bytes of a request target that clients send, servers take, and hyper refuses.
//!
//! No check rests on this: hyper parses what comes out, and answers 400 to a target that was missed.

use std::mem::MaybeUninit;

use crate::gateway::opening::MAX_HEADERS;

/// Follows a client's bytes from one request to the next.
pub struct Targets {
    /// How many bytes of a body come before the next head. `None` once that cannot be told.
    ahead: Option<usize>,
}

impl Targets {
    pub fn new() -> Self {
        Self { ahead: Some(0) }
    }

    /// Takes the next bytes of the stream, and returns what stands for them if that differs.
    pub fn mend(&mut self, bytes: &[u8]) -> Option<Vec<u8>> {
        let (mut mended, mut copied, mut at) = (Vec::new(), 0, 0_usize);
        while let Some(ahead) = self.ahead.take() {
            at = at.saturating_add(ahead);
            let Some(rest) = bytes.get(at..).filter(|rest| !rest.is_empty()) else {
                self.ahead = Some(at - bytes.len());
                break;
            };
            let mut headers = [MaybeUninit::uninit(); MAX_HEADERS];
            let mut request = httparse::Request::new(&mut []);
            let Ok(httparse::Status::Complete(head)) = request.parse_with_uninit_headers(rest, &mut headers) else {
                break;
            };
            self.ahead = body_length(&request).map(|body| body.saturating_add(head));
            let target = request.path.unwrap_or_default();
            if let Some(encoded) = encode(target) {
                let start = at + rest.iter().position(|byte| *byte == b' ')? + 1;
                mended.extend_from_slice(bytes.get(copied..start)?);
                mended.extend_from_slice(encoded.as_bytes());
                copied = start + target.len();
            }
        }
        (copied > 0).then(|| [&mended, bytes.get(copied..).unwrap_or_default()].concat())
    }
}

/// `None` if what follows the head is in chunks, or may be another protocol.
fn body_length(request: &httparse::Request<'_, '_>) -> Option<usize> {
    let header = |name| request.headers.iter().find(|header| header.name.eq_ignore_ascii_case(name));
    if request.method == Some("CONNECT") || header("transfer-encoding").or(header("upgrade")).is_some() {
        return None;
    }
    header("content-length").map_or(Some(0), |length| str::from_utf8(length.value).ok()?.parse().ok())
}

fn encode(target: &str) -> Option<String> {
    if !target.contains(['<', '>', '`', '"']) {
        return None;
    }
    let (path, query) = target.split_at(target.find('?').unwrap_or(target.len()));
    Some((path.replace('`', "%60") + &query.replace('"', "%22")).replace('<', "%3C").replace('>', "%3E"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mended(reads: &[&str]) -> String {
        let mut targets = Targets::new();
        let mend = |read: &&str| targets.mend(read.as_bytes()).unwrap_or(read.as_bytes().into());
        String::from_utf8(reads.iter().flat_map(mend).collect()).unwrap()
    }

    #[test]
    fn every_printable_byte_comes_out_as_hyper_takes_it() {
        for character in '!'..='~' {
            let target = format!("/a{character}b?c{character}d");
            assert!(encode(&target).unwrap_or(target).parse::<hyper::Uri>().is_ok(), "{character}");
        }
    }

    #[test]
    fn targets_are_encoded_and_bodies_never_are() {
        let (odd, even) = ("GET /< HTTP/1.1\n\n", "GET /%3C HTTP/1.1\n\n");
        let post = "POST / HTTP/1.1\nContent-Length: 34\n\n";
        assert_eq!(
            mended(&[&[odd, post, odd].concat(), odd, &[odd, odd].concat()]),
            [even, post, odd, odd, even, even].concat()
        );
        for head in ["POST / HTTP/1.1\nTransfer-Encoding: chunked\n\n", "CONNECT a:1 HTTP/1.1\n\n", "POST / HT"] {
            assert_eq!(mended(&[head, odd]), [head, odd].concat());
        }
    }
}
