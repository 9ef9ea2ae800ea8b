//! Lets a connection's last response and its close leave in one packet.
//!
//! The kernel holds such a write back until the close, or for 200 ms. So it is only for a close that follows at once.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use hyper::body::Body;
use hyper::header::CONNECTION;
use hyper::{Request, Response, Version};

/// Whether a close follows what is left to write to a client.
#[derive(Clone, Default)]
pub struct Closing(Arc<AtomicBool>);

/// Goes with a response's body, which hyper drops when it has taken the last of it and before it writes that.
pub struct LastWrite(Closing);

impl Drop for LastWrite {
    fn drop(&mut self) {
        self.0.0.store(true, Ordering::Relaxed);
    }
}

impl Closing {
    pub fn is_next(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }

    /// `None` unless the response tells hyper to close.
    pub fn after<B>(&self, response: &Response<B>) -> Option<LastWrite> {
        let says_close = response.headers().get(CONNECTION).is_some_and(|value| value == "close");
        (says_close && !response.status().is_informational()).then(|| LastWrite(self.clone()))
    }
}

/// hyper reads a body to its end before it closes, and may keep an HTTP/1.0 client whatever the server says.
pub fn closes_when_told(request: &Request<impl Body>) -> bool {
    request.body().is_end_stream() && request.version() == Version::HTTP_11
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_end_of_a_response_that_closes_is_held_for_the_close() {
        let is_held = |status, connection| {
            let closing = Closing::default();
            let last =
                closing.after(&Response::builder().status(status).header(CONNECTION, connection).body(()).unwrap());
            assert!(!closing.is_next());
            drop(last);
            closing.is_next()
        };
        assert_eq!([is_held(200, "close"), is_held(200, "keep-alive"), is_held(101, "close")], [true, false, false]);
    }

    #[test]
    fn request_that_could_outlast_its_response_is_not_counted_on() {
        let closes =
            |version, body: &str| closes_when_told(&Request::builder().version(version).body(body.to_owned()).unwrap());
        assert!(closes(Version::HTTP_11, ""));
        assert!(!closes(Version::HTTP_11, "upload") && !closes(Version::HTTP_10, ""));
    }
}
