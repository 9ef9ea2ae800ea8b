//! Stores the text of an input file, and locations in it.

use std::fmt;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

/// The name and the decoded text of one input.
pub struct Source {
    name: String,
    text: String,
    /// Whether bytes that are not UTF-8, and that appeared to be in comments, were replaced by U+FFFD.
    has_replaced_bytes: bool,
    line_starts: OnceLock<Vec<usize>>,
    origin: Origin,
}

/// Where the text of a source came from.
#[derive(Clone)]
pub(crate) enum Origin {
    /// Standard input, a variable, a request or another program.
    Text,
    File(PathBuf),
    /// A file, and the entry of `include` that names it.
    Included(PathBuf, Location),
}

impl Source {
    /// Creates a source that diagnostics refer to as `name`. Every kind of line ending is converted to `\n`.
    pub fn new(name: impl Into<String>, text: &str) -> Arc<Self> {
        Self::decoded(name, text, false, Origin::Text)
    }

    pub(crate) fn decoded(name: impl Into<String>, text: &str, has_replaced_bytes: bool, origin: Origin) -> Arc<Self> {
        let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
        Arc::new(Self { name: name.into(), text, has_replaced_bytes, line_starts: OnceLock::new(), origin })
    }

    /// Returns the path of the file that the text was read from, if it was read from one.
    pub(crate) fn path(&self) -> Option<&Path> {
        match &self.origin {
            Origin::Text => None,
            Origin::File(path) | Origin::Included(path, _) => Some(path),
        }
    }

    /// Returns the entry of `include` that names this file, if it is an included file.
    #[doc(hidden)]
    pub fn included_at(&self) -> Option<&Location> {
        match &self.origin {
            Origin::Text | Origin::File(_) => None,
            Origin::Included(_, entry) => Some(entry),
        }
    }

    pub(crate) fn has_replaced_bytes(&self) -> bool {
        self.has_replaced_bytes
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    /// Returns the location of a range of bytes.
    pub fn locate(self: &Arc<Self>, span: Range<usize>) -> Location {
        Location { source: Arc::clone(self), span }
    }

    /// Returns the location of `part`, which must be a slice of [`Self::text`].
    pub fn locate_part(self: &Arc<Self>, part: &str) -> Location {
        let start = part.as_ptr().addr().saturating_sub(self.text.as_ptr().addr()).min(self.text.len());
        self.locate(start..self.text.len().min(start + part.len()))
    }

    /// Returns the index and the byte range of the line that contains `offset`, without its line ending.
    pub(crate) fn line_at(&self, offset: usize) -> (usize, Range<usize>) {
        let after_newlines = || self.text.match_indices('\n').map(|(at, _)| at + 1);
        let starts = self.line_starts.get_or_init(|| std::iter::once(0).chain(after_newlines()).collect());
        let index = starts.partition_point(|start| *start <= offset).saturating_sub(1);
        let end = starts.get(index + 1).map_or(self.text.len(), |next| next - 1);
        (index, starts.get(index).copied().unwrap_or_default()..end)
    }
}

/// A range of bytes in a source. It is displayed as `file:line`.
#[derive(Clone)]
pub struct Location {
    pub source: Arc<Source>,
    pub span: Range<usize>,
}

impl Location {
    /// Returns whether both are the same place in the same input.
    pub(crate) fn is_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.source, &other.source) && self.span == other.span
    }

    pub fn text(&self) -> &str {
        self.source.text.get(self.span.clone()).unwrap_or_default()
    }

    /// Returns the line number, counted from 1.
    pub fn line(&self) -> usize {
        self.source.line_at(self.span.start).0 + 1
    }

    /// Returns the column in characters, counted from 1.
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
