//! Input text, decoded in one place, and locations in it.

use std::fmt;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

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
