//! Lists the ways in which origin servers, and the reverse proxies in front of them, may interpret a request's path.
//!
//! Each of the [`STEPS`] is a normalization that some of them perform. An interpretation is the result of any number of
//! steps, in any order. A request is allowed only if every interpretation is.

/// The bytes that change a path's structure. Some servers decode their percent-escapes, and others keep them.
const STRUCTURAL_BYTES: [u8; 8] = [b'/', b'\\', b'.', b';', b'%', b'?', b'#', 0];
const MAX_INTERPRETATIONS: usize = 128;
const MAX_BYTES: usize = 256 << 10;

/// One path that a server may take a request's path to mean.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Interpretation {
    pub bytes: Vec<u8>,
    /// Whether an escape of one of the [`STRUCTURAL_BYTES`] was decoded to get this interpretation.
    pub is_decoded: bool,
}

/// Returns every interpretation of a path. Returns `None` if there are too many, or if the path has an escape that only
/// some servers understand.
pub(crate) fn all(path: &[u8]) -> Option<Vec<Interpretation>> {
    let mut found = vec![Interpretation { bytes: normalize_escapes(path), is_decoded: false }];
    let mut next = 0;
    while let Some(interpretation) = found.get(next).filter(|_| !is_simple(path)).cloned() {
        if has_nonstandard_escape(&interpretation.bytes) {
            return None;
        }
        let decodings =
            STRUCTURAL_BYTES.map(|byte| normalize_escapes(&unescape(&interpretation.bytes, |escaped| escaped == byte)));
        let decodings = decodings.into_iter().map(|bytes| Interpretation { bytes, is_decoded: true });
        let others = STEPS
            .map(|step| Interpretation { bytes: step(&interpretation.bytes), is_decoded: interpretation.is_decoded });
        for other in decodings.chain(others) {
            if other.bytes != interpretation.bytes && !found.contains(&other) {
                found.push(other);
            }
        }
        if found.len() > MAX_INTERPRETATIONS || found.len() * path.len() > MAX_BYTES {
            return None;
        }
        next += 1;
    }
    Some(found)
}

/// Returns whether no step can change the path, which is true of most paths.
fn is_simple(path: &[u8]) -> bool {
    path.iter().all(|byte| byte.is_ascii_graphic() && !b"%\\;?#".contains(byte))
        && !path.windows(2).any(|pair| pair == b"//" || pair == b"/.")
}

/// Returns whether nothing but percent-decoding changes a path. Only such a path may be written in a rule.
pub(crate) fn is_unambiguous(path: &[u8]) -> bool {
    let plain = decoded(path);
    !plain.iter().any(u8::is_ascii_control) && STEPS.iter().all(|step| step(&plain) == plain)
}

/// Decodes the escapes that cannot change a path's structure, and writes the others in upper case.
pub(crate) fn normalize_escapes(path: &[u8]) -> Vec<u8> {
    unescape(path, |byte| !STRUCTURAL_BYTES.contains(&byte))
}

pub(crate) fn decoded(path: &[u8]) -> Vec<u8> {
    unescape(path, |_| true)
}

fn unescape(path: &[u8], decodes: impl Fn(u8) -> bool) -> Vec<u8> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16).and_then(|digit| u8::try_from(digit).ok());
    let (mut out, mut rest) = (Vec::with_capacity(path.len()), path);
    while let Some((first, after)) = rest.split_first() {
        rest = after;
        if let (b'%', [high, low, after @ ..]) = (first, after)
            && let Some(byte) = digit(high).zip(digit(low)).map(|(high, low)| high << 4 | low)
        {
            rest = after;
            if decodes(byte) {
                out.push(byte);
            } else {
                out.extend([b'%', high.to_ascii_uppercase(), low.to_ascii_uppercase()]);
            }
        } else {
            out.push(*first);
        }
    }
    out
}

/// Returns whether the path has an IIS escape such as `%u002e`, or an overlong UTF-8 sequence.
fn has_nonstandard_escape(path: &[u8]) -> bool {
    let is_wide = |six: &[u8]| matches!(six, [b'%', b'u' | b'U', hex @ ..] if hex.iter().all(u8::is_ascii_hexdigit));
    let is_overlong = |pair: &[u8]| matches!(pair, [0xc0 | 0xc1, _] | [0xe0, 0x80..=0x9f] | [0xf0, 0x80..=0x8f]);
    path.windows(6).any(is_wide) || path.windows(2).any(is_overlong)
}

type Step = fn(&[u8]) -> Vec<u8>;

const STEPS: [Step; 7] = [
    |path| path.iter().map(|byte| if *byte == b'\\' { b'/' } else { *byte }).collect(),
    |path| path.iter().copied().filter(|byte| !b"\t\r\n".contains(byte)).collect(),
    |path| up_to(path, b"?#\0").to_vec(),
    |path| up_to(path, b";").to_vec(),
    |path| segments(path).map(|segment| up_to(segment, b";")).collect::<Vec<_>>().join(&b'/'),
    merge_slashes,
    resolve_dots,
];

fn up_to<'a>(path: &'a [u8], ends: &[u8]) -> &'a [u8] {
    path.split(|byte| ends.contains(byte)).next().unwrap_or(path)
}

fn segments(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.split(|byte| *byte == b'/')
}

fn merge_slashes(path: &[u8]) -> Vec<u8> {
    let mut merged = path.to_vec();
    merged.dedup_by(|a, b| *a == b'/' && *b == b'/');
    merged
}

fn resolve_dots(path: &[u8]) -> Vec<u8> {
    let (mut kept, mut ends_in_dots): (Vec<&[u8]>, bool) = (Vec::new(), false);
    for segment in segments(path) {
        ends_in_dots = matches!(segment, b"." | b"..");
        // The first segment is the empty one before the leading slash, which must stay.
        if segment == b".." && kept.len() > 1 {
            kept.pop();
        } else if !ends_in_dots {
            kept.push(segment);
        }
    }
    if ends_in_dots {
        kept.push(b"");
    }
    kept.join(&b'/')
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(path: &str) -> Vec<String> {
        all(path.as_bytes()).unwrap().into_iter().map(|found| String::from_utf8(found.bytes).unwrap()).collect()
    }

    #[test]
    fn every_form_of_path_traversal_is_found() {
        for path in [
            "/public/../secret",
            "/public/%2e%2E/secret",
            "/public/.%2e%2fsecret",
            "/public/%252e%252e%252fsecret",
            "/public/%25%32%65%25%32%65/secret",
            "/public/..;x=1/secret",
            "/public/..%3b/secret",
            "/public\\..\\secret",
            "/public/..%5csecret",
            "/public//../secret",
            "/public/.%09./secret",
            "/../../secret",
            "//secret",
            "/secret;/../public/x",
            "/secret%3f/../public/x",
            "/secret%00/../public/x",
            "/s%65cret",
        ] {
            assert!(read(path).contains(&"/secret".to_owned()), "{path}: {:?}", read(path));
        }
    }

    #[test]
    fn ordinary_paths_have_few_interpretations() {
        assert_eq!(read("/a/b.tar.gz"), ["/a/b.tar.gz"]);
        assert_eq!(read("/.well-known/a%20b/"), ["/.well-known/a b/"]);
        assert_eq!(read("/@scope%2fpkg"), ["/@scope%2Fpkg", "/@scope/pkg"]);
        assert_eq!(read("/a/b/.."), ["/a/b/..", "/a/"]);
    }

    #[test]
    fn nonstandard_escapes_and_endless_encoding_have_no_interpretation() {
        for path in ["/%u002e%u002e/", "/%c0%ae%c0%ae/", "/%25c0%25ae", &format!("/%{}2e", "25".repeat(200))] {
            assert_eq!(all(path.as_bytes()), None, "{path}");
        }
    }
}
