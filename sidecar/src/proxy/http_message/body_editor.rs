//! Edits a body as it streams: masks secrets in a response, or replaces placeholders with secrets in a request.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use hyper::HeaderMap;

use super::inflate::Inflater;
use crate::secret::{Base64Masker, Masker, Replacer, SecretPatterns};

pub use super::inflate::DECOMPRESSOR_BYTES;

pub enum Edit {
    Mask(Masker),
    MaskInBase64(Base64Masker),
    Replace(Replacer),
}

pub struct BodyEditor {
    inflater: Option<Inflater>,
    edit: Edit,
    /// The secrets to mask in the trailers.
    patterns: Option<Arc<SecretPatterns>>,
    is_done: bool,
}

impl BodyEditor {
    pub(super) fn new(inflater: Option<Inflater>, edit: Edit, patterns: Option<Arc<SecretPatterns>>) -> Self {
        Self { inflater, edit, patterns, is_done: false }
    }

    pub fn decompresses(&self) -> bool {
        self.inflater.is_some()
    }

    /// Returns whether the whole body has been output.
    pub fn is_done(&self) -> bool {
        self.is_done
    }

    /// Returns whether [`Self::step`] would make progress. `is_last` says that no more input follows.
    pub fn can_step(&self, input: &Bytes, is_last: bool) -> bool {
        !self.is_done && (is_last || !input.is_empty() || self.inflater.as_ref().is_some_and(Inflater::has_more))
    }

    /// Consumes some of the input, and returns the bytes that may be forwarded. At most `most` bytes are decompressed.
    pub fn step(&mut self, input: &mut Bytes, is_last: bool, most: usize) -> io::Result<Bytes> {
        let plain = match &mut self.inflater {
            Some(inflater) => inflater.step(input, most)?,
            None => std::mem::take(input),
        };
        self.is_done = is_last && !self.can_step(input, false);
        if let Some(inflater) = self.inflater.as_ref().filter(|_| self.is_done) {
            inflater.finish()?;
        }
        match &mut self.edit {
            Edit::Mask(masker) => Ok(masker.push(plain, self.is_done)),
            Edit::MaskInBase64(masker) => masker.push(&plain, self.is_done),
            Edit::Replace(replacer) => Ok(replacer.push(&plain, self.is_done).into()),
        }
    }

    /// Edits the complete body of a request. A request is never decompressed.
    pub fn whole(mut self, mut body: Bytes) -> io::Result<Bytes> {
        self.step(&mut body, true, 0)
    }

    pub fn edit_trailers(&self, trailers: &mut HeaderMap) {
        if let Some(patterns) = &self.patterns {
            patterns.mask_headers(trailers);
        }
    }

    /// Returns how many bytes have been consumed but not yet output, or `None` if the edit can change the body's
    /// length.
    pub fn held(&self) -> Option<usize> {
        match &self.edit {
            Edit::Mask(masker) if self.inflater.is_none() => Some(masker.held()),
            _ => None,
        }
    }
}
