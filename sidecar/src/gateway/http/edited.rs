//! A body that is changed as it streams: secrets are masked in a response, and take their placeholders' place in a request.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use hyper::HeaderMap;
use hyper::body::{Body, Bytes, Frame, Incoming, SizeHint};

use super::body::BoxError;
use super::inflate::Inflater;
use crate::secret::{Masker, Replacer};

pub enum Edit {
    Mask(Masker),
    Replace(Replacer),
}

pub struct Edited {
    body: Incoming,
    inflater: Option<Box<Inflater>>,
    edit: Edit,
    /// All of the data has been given out.
    is_drained: bool,
    trailers: Option<HeaderMap>,
}

impl Edited {
    pub fn new(body: Incoming, inflater: Option<Box<Inflater>>, edit: Edit) -> Self {
        Self { body, inflater, edit, is_drained: false, trailers: None }
    }

    /// The next bytes of the body, decoded, and whether they are its last.
    fn poll_data(&mut self, context: &mut Context<'_>) -> Poll<Result<(Bytes, bool), BoxError>> {
        if let Some(inflater) = self.inflater.as_mut().filter(|inflater| !inflater.input.is_empty()) {
            return Poll::Ready(Ok((inflater.step()?, false)));
        }
        let frame = ready!(Pin::new(&mut self.body).poll_frame(context)).transpose()?;
        Poll::Ready(Ok(match (frame.map(Frame::into_data), &mut self.inflater) {
            (Some(Ok(bytes)), None) => (bytes, self.body.is_end_stream()),
            (Some(Ok(bytes)), Some(inflater)) => {
                inflater.input = bytes;
                (Bytes::new(), false)
            }
            (end, inflater) => {
                self.trailers = end.and_then(|frame| frame.err()?.into_trailers().ok());
                (inflater.as_mut().map(|inflater| inflater.finish()).transpose()?.unwrap_or_default(), true)
            }
        }))
    }
}

impl Body for Edited {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        while !self.is_drained {
            let (bytes, is_last) = ready!(self.poll_data(context))?;
            self.is_drained = is_last;
            let edited = match &mut self.edit {
                Edit::Mask(masker) => masker.push(bytes, is_last),
                Edit::Replace(replacer) => replacer.push(&bytes, is_last).into(),
            };
            if !edited.is_empty() {
                return Poll::Ready(Some(Ok(Frame::data(edited))));
            }
        }
        let mut trailers = self.trailers.take();
        if let (Some(trailers), Edit::Mask(masker)) = (&mut trailers, &self.edit) {
            masker.needles().mask_headers(trailers);
        }
        Poll::Ready(trailers.map(|trailers| Ok(Frame::trailers(trailers))))
    }

    fn is_end_stream(&self) -> bool {
        self.is_drained && self.trailers.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        match (&self.edit, self.body.size_hint().exact()) {
            (Edit::Mask(masker), Some(rest)) if self.inflater.is_none() => {
                SizeHint::with_exact(rest + masker.held() as u64)
            }
            _ => SizeHint::default(),
        }
    }
}
