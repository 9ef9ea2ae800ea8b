//! Defines the part of a request that the audit log may record.

use hyper::{Method, Uri};

#[derive(Clone, Copy)]
pub struct RequestLine<'a> {
    pub method: &'a str,
    /// The path without its query. A `CONNECT` request has none.
    pub path: Option<&'a str>,
}

impl<'a> RequestLine<'a> {
    pub fn new(method: &'a Method, uri: &'a Uri) -> Self {
        Self { method: method.as_str(), path: (method != Method::CONNECT).then(|| uri.path()) }
    }
}
