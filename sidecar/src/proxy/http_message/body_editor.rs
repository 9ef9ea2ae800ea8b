//! Changes a body as it streams: masks secrets in a response, and puts them in their placeholders' place in a request.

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
    /// What is masked in the trailers.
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

    /// Whether all of the body has been given out.
    pub fn is_done(&self) -> bool {
        self.is_done
    }

    /// Whether a step would do anything. `is_last` says that no input follows this.
    pub fn can_step(&self, input: &Bytes, is_last: bool) -> bool {
        !self.is_done && (is_last || !input.is_empty() || self.inflater.as_ref().is_some_and(Inflater::has_more))
    }

    /// Takes some of the input, and returns what may go on. At most `most` bytes are decompressed.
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

    /// Edits the whole body of a request, which is never decompressed.
    pub fn whole(mut self, mut body: Bytes) -> io::Result<Bytes> {
        self.step(&mut body, true, 0)
    }

    pub fn edit_trailers(&self, trailers: &mut HeaderMap) {
        if let Some(patterns) = &self.patterns {
            patterns.mask_headers(trailers);
        }
    }

    /// How many bytes have been taken and not given out, if the edit keeps the body's length.
    pub fn held(&self) -> Option<usize> {
        match &self.edit {
            Edit::Mask(masker) if self.inflater.is_none() => Some(masker.held()),
            _ => None,
        }
    }
}
