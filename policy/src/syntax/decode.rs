//! Reads a file into a [`Source`], and decodes it from UTF-8 or UTF-16.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use crate::diagnostics::{Code, Diagnostic, Location, Source};

/// The largest input that is read.
pub const MAX_BYTES: usize = 16 << 20;

impl Source {
    pub fn open(path: &Path) -> Result<Arc<Self>, Diagnostic> {
        let name = path.display().to_string();
        let file = File::open(path).map_err(|error| unreadable(&name, &error))?;
        Self::read(&name, file)
    }

    /// Reads UTF-8, or UTF-16 with a byte-order mark, up to [`MAX_BYTES`]. A comment may be in another code page.
    pub fn read(name: &str, reader: impl Read) -> Result<Arc<Self>, Diagnostic> {
        let mut bytes = Vec::new();
        reader.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes).map_err(|error| unreadable(name, &error))?;
        if bytes.len() > MAX_BYTES {
            let error = Diagnostic::error(Code::Limit, format!("{name} is larger than 16 MiB"));
            return Err(error.help("split it into several files, or replace lists of names with wildcards"));
        }
        let (text, whole) = match bytes.as_slice() {
            [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
            [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
            _ => utf8(&bytes),
        };
        let source = Self::decoded(name, &text, text.contains('\u{fffd}') && std::str::from_utf8(&bytes).is_err());
        // YAML takes a NUL for the end of the input, which would drop the rules after it.
        match source.text().find('\0').or((!whole).then_some(source.text().len())) {
            None => Ok(source),
            Some(offset) => Err(not_text(&source.locate(offset..offset))),
        }
    }
}

fn unreadable(name: &str, error: &std::io::Error) -> Diagnostic {
    Diagnostic::error(Code::Io, format!("cannot read {name}: {error}")).help("check the path and its permissions")
}

pub(crate) fn not_text(location: &Location) -> Diagnostic {
    let error = Diagnostic::error(Code::Encoding, "the file is not UTF-8 or UTF-16 text");
    error.at(location, "unreadable from here").help("save it as UTF-8")
}

/// The text up to the first fault that cannot be in a comment, and whether that is all of it.
///
/// A `#` may also stand inside a value, which only a parser can tell. It refuses a value with a mended byte.
fn utf8(bytes: &[u8]) -> (String, bool) {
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

/// The text up to the first fault, and whether that is all of it.
fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> (String, bool) {
    let (pairs, odd) = bytes.as_chunks::<2>();
    let text: String = char::decode_utf16(pairs.iter().copied().map(unit)).map_while(Result::ok).collect();
    let whole = odd.is_empty() && text.encode_utf16().count() == pairs.len();
    (text, whole)
}
