//! Reads a file into a [`Source`], and decodes it from UTF-8 or UTF-16.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use crate::diagnostics::{Code, Diagnostic, Location, Origin, Source};

/// The maximum size of an input, in bytes.
pub const MAX_BYTES: usize = 16 << 20;

impl Source {
    /// Reads a file. Only a policy that was read by this function can use `include`.
    pub fn open(path: &Path) -> Result<Arc<Self>, Diagnostic> {
        Self::open_as(path, Origin::File(path.to_owned()))
    }

    pub(crate) fn open_as(path: &Path, origin: Origin) -> Result<Arc<Self>, Diagnostic> {
        let name = path.display().to_string();
        let file = File::open(path).map_err(|error| unreadable(&name, &error))?;
        Self::decode(&name, file, origin)
    }

    /// Reads up to [`MAX_BYTES`] of UTF-8, or of UTF-16 with a byte-order mark. Comments may be in another encoding.
    pub fn read(name: &str, reader: impl Read) -> Result<Arc<Self>, Diagnostic> {
        Self::decode(name, reader, Origin::Text)
    }

    fn decode(name: &str, reader: impl Read, origin: Origin) -> Result<Arc<Self>, Diagnostic> {
        let mut bytes = Vec::new();
        reader.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes).map_err(|error| unreadable(name, &error))?;
        if bytes.len() > MAX_BYTES {
            let error = Diagnostic::error(Code::Limit, format!("{name} is larger than 16 MiB"));
            return Err(error.help("split it into several files, or replace long lists of domains with wildcards"));
        }
        let (text, is_complete) = match bytes.as_slice() {
            [0xff, 0xfe, rest @ ..] => decode_utf16(rest, u16::from_le_bytes),
            [0xfe, 0xff, rest @ ..] => decode_utf16(rest, u16::from_be_bytes),
            _ => decode_utf8(&bytes),
        };
        let has_replaced_bytes = text.contains('\u{fffd}') && std::str::from_utf8(&bytes).is_err();
        let source = Self::decoded(name, &text, has_replaced_bytes, origin);
        // The YAML parser treats a NUL as the end of the input, which would silently drop the rules after it.
        match source.text().find('\0').or((!is_complete).then_some(source.text().len())) {
            None => Ok(source),
            Some(offset) => Err(encoding_error(&source.locate(offset..offset))),
        }
    }
}

fn unreadable(name: &str, error: &std::io::Error) -> Diagnostic {
    Diagnostic::error(Code::Io, format!("cannot read {name}: {error}")).help("check the path and its permissions")
}

pub(crate) fn encoding_error(location: &Location) -> Diagnostic {
    let error = Diagnostic::error(Code::Encoding, "the file is not UTF-8 or UTF-16 text");
    error.at(location, "unreadable from here").help("save it as UTF-8")
}

/// Decodes up to the first invalid byte that cannot be in a comment. Also returns whether the whole input was decoded.
///
/// A `#` may also be inside a value, which only the parser can tell. The parser rejects a value with a replaced byte.
fn decode_utf8(bytes: &[u8]) -> (String, bool) {
    let (mut text, mut in_line_comment, mut in_block_comment) = (String::new(), false, false);
    for chunk in bytes.utf8_chunks() {
        let valid = chunk.valid();
        text.push_str(valid);
        let line = valid.rsplit(['\n', '\r']).next().unwrap_or(valid);
        in_line_comment =
            (in_line_comment && line.len() == valid.len()) || line.contains(['#', ';']) || line.contains("//");
        if valid.contains("/*") || valid.contains("*/") {
            in_block_comment = valid.rfind("/*") > valid.rfind("*/");
        }
        if !chunk.invalid().is_empty() {
            if !in_line_comment && !in_block_comment {
                return (text, false);
            }
            text.push('\u{fffd}');
        }
    }
    (text, true)
}

/// Decodes up to the first invalid code unit. Also returns whether the whole input was decoded.
fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> (String, bool) {
    let (pairs, odd) = bytes.as_chunks::<2>();
    let text: String = char::decode_utf16(pairs.iter().copied().map(unit)).map_while(Result::ok).collect();
    let is_complete = odd.is_empty() && text.encode_utf16().count() == pairs.len();
    (text, is_complete)
}
