//! Converts a request's `HEADERS` frame into the form that the policy checks use, and back into a frame for the server.

use bytes::Bytes;
use h2::frame::{BytesStr, Headers, Pseudo, StreamId};
use hyper::header::{CONTENT_LENGTH, HOST, HeaderValue};
use hyper::http::uri::PathAndQuery;
use hyper::{HeaderMap, Method, Request};

use crate::proxy::admission::Refusal;
use crate::proxy::http_message::request_target;

pub struct RequestHead {
    /// The request in HTTP/1.1 form, with a path and a `Host` header.
    pub request: Request<()>,
    /// The pseudo-headers as the client sent them.
    pseudo: Pseudo,
    has_host_header: bool,
    /// The path that the checks saw. Some of its bytes had to be percent-encoded for that.
    escaped_path: Bytes,
}

impl RequestHead {
    pub fn read(pseudo: Pseudo, mut headers: HeaderMap) -> Result<Self, Refusal> {
        let (Some(method), Some(scheme), Some(path)) = (&pseudo.method, &pseudo.scheme, &pseudo.path) else {
            return Err(Refusal::Malformed);
        };
        let is_path = path.starts_with('/') || (&**path == "*" && method == Method::OPTIONS);
        if !is_path || !["https", "http"].contains(&&**scheme) || pseudo.protocol.is_some() || pseudo.status.is_some() {
            return Err(Refusal::Malformed);
        }
        let has_host_header = headers.contains_key(HOST);
        if let Some(authority) = &pseudo.authority {
            if headers.get_all(HOST).iter().any(|host| !host.as_bytes().eq_ignore_ascii_case(authority.as_bytes())) {
                return Err(Refusal::Misdirected);
            }
            let host = HeaderValue::from_str(authority).map_err(|_| Refusal::Malformed)?;
            headers.try_insert(HOST, host).map_err(|_| Refusal::Malformed)?;
        }
        let escaped_path = Bytes::from(request_target::escaped(path.as_bytes()));
        let uri = PathAndQuery::from_maybe_shared(escaped_path.clone()).map_err(|_| Refusal::Malformed)?;
        let mut request = Request::new(());
        (*request.method_mut(), *request.uri_mut(), *request.headers_mut()) = (method.clone(), uri.into(), headers);
        Ok(Self { request, pseudo, has_host_header, escaped_path })
    }

    /// Returns the declared length of the body. It is enforced, because a server that converts the request to HTTP/1.1
    /// may rely on it.
    pub fn content_length(&self) -> Result<Option<u64>, Refusal> {
        let mut lengths = self.request.headers().get_all(CONTENT_LENGTH).iter();
        let Some(first) = lengths.next() else { return Ok(None) };
        let length = h2::frame::parse_u64(first.as_bytes()).ok().filter(|_| !first.is_empty());
        length.filter(|_| lengths.all(|other| other == first)).map(Some).ok_or(Refusal::Malformed)
    }

    /// Builds the frame for the server. The path is sent as the client wrote it, unless a credential changed it or it
    /// had a fragment.
    pub fn into_frame(self, id: StreamId, ends_stream: bool) -> Headers {
        let Self { request, mut pseudo, has_host_header, escaped_path } = self;
        let (mut head, ()) = request.into_parts();
        let path = head.uri.path_and_query().map_or("/", PathAndQuery::as_str);
        if path.as_bytes() != escaped_path {
            pseudo.path = BytesStr::try_from(Bytes::copy_from_slice(path.as_bytes())).ok();
        }
        if !has_host_header {
            head.headers.remove(HOST);
        }
        let mut frame = Headers::new(id, pseudo, head.headers);
        if ends_stream {
            frame.set_end_stream();
        }
        frame
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(path: &'static str, headers: &[(&'static str, &'static str)]) -> Result<RequestHead, Refusal> {
        let mut pseudo = Pseudo::request(Method::POST, hyper::Uri::from_static("https://a.test/"), None);
        pseudo.path = BytesStr::try_from(path.into()).ok();
        let headers = headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()));
        RequestHead::read(pseudo, headers.collect())
    }

    #[test]
    fn server_gets_the_path_that_was_checked() {
        let sent = |path| read(path, &[]).unwrap().into_frame(1.into(), true).into_parts().0.path.unwrap().to_string();
        assert_eq!(sent("/a`?q=stars:>100&r=\"\""), "/a`?q=stars:>100&r=\"\"");
        assert_eq!(sent("/public#/../secret"), "/public");
        for path in ["", "*", "?a", "https://b.test/", "/ HTTP/1.1", "/\r\nHost: b.test", "/\0"] {
            assert_eq!(read(path, &[]).err(), Some(Refusal::Malformed), "{path:?}");
        }
    }

    #[test]
    fn head_that_a_server_could_read_in_two_ways_is_refused() {
        assert_eq!(read("/", &[("host", "b.test")]).err(), Some(Refusal::Misdirected));
        let length = |values: &[&'static str]| {
            read("/", &Vec::from_iter(values.iter().map(|value| ("content-length", *value))))
                .unwrap()
                .content_length()
                .ok()
        };
        assert_eq!([length(&[]), length(&["5", "5"])], [Some(None), Some(Some(5))]);
        assert_eq!([length(&["5", "6"]), length(&["+5"]), length(&[""])], [None; 3]);
    }
}
