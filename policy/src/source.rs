//! Input text, decoded in one place, and locations in it.

use std::fmt;
use std::fs::File;
use std::io::Read;
use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use crate::{Code, Diagnostic};

/// The largest input that is read.
pub const MAX_BYTES: usize = 16 << 20;

pub struct Source {
    name: String,
    text: String,
    /// Bytes that are not UTF-8, in what look like comments, were replaced by U+FFFD.
    is_mended: bool,
    line_starts: OnceLock<Vec<usize>>,
}

impl Source {
    /// `name` is what diagnostics call it. Every kind of line ending becomes `\n`.
    pub fn new(name: impl Into<String>, text: &str) -> Arc<Self> {
        Self::decoded(name, text, false)
    }

    pub(crate) fn decoded(name: impl Into<String>, text: &str, is_mended: bool) -> Arc<Self> {
        let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
        Arc::new(Self { name: name.into(), text, is_mended, line_starts: OnceLock::new() })
    }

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
        match source.text.find('\0').or((!whole).then_some(source.text.len())) {
            None => Ok(source),
            Some(offset) => Err(not_text(&source.locate(offset..offset))),
        }
    }

    pub(crate) fn is_mended(&self) -> bool {
        self.is_mended
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    /// The location of a range of bytes.
    pub fn locate(self: &Arc<Self>, span: Range<usize>) -> Location {
        Location { source: Arc::clone(self), span }
    }

    /// The location of a slice of [`Self::text`].
    pub fn locate_part(self: &Arc<Self>, part: &str) -> Location {
        let start = part.as_ptr().addr().saturating_sub(self.text.as_ptr().addr()).min(self.text.len());
        self.locate(start..self.text.len().min(start + part.len()))
    }

    /// The index and the bytes of the line that holds `offset`, without its line ending.
    pub(crate) fn line_at(&self, offset: usize) -> (usize, Range<usize>) {
        let after_newlines = || self.text.match_indices('\n').map(|(at, _)| at + 1);
        let starts = self.line_starts.get_or_init(|| std::iter::once(0).chain(after_newlines()).collect());
        let index = starts.partition_point(|start| *start <= offset).saturating_sub(1);
        let end = starts.get(index + 1).map_or(self.text.len(), |next| next - 1);
        (index, starts.get(index).copied().unwrap_or_default()..end)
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

/// A stretch of a source. Displays as `file:line`.
#[derive(Clone)]
pub struct Location {
    pub source: Arc<Source>,
    pub span: Range<usize>,
}

impl Location {
    pub fn text(&self) -> &str {
        self.source.text.get(self.span.clone()).unwrap_or_default()
    }

    /// Counted from 1.
    pub fn line(&self) -> usize {
        self.source.line_at(self.span.start).0 + 1
    }

    /// In characters, counted from 1.
    pub fn column(&self) -> usize {
        let line = self.source.line_at(self.span.start).1;
        self.source.text.get(line.start..self.span.start).map_or(0, |before| before.chars().count()) + 1
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.source.name, self.line())
    }
}

impl fmt::Debug for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// A value and where it was written.
#[derive(Clone, Debug)]
pub struct Located<T> {
    pub value: T,
    pub location: Location,
}
