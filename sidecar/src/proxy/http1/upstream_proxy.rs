//! Sends plain HTTP requests through an upstream proxy, and checks its responses.

use std::net::SocketAddr;
use std::sync::Arc;

use hyper::header::{MAX_FORWARDS, PROXY_AUTHORIZATION};
use hyper::http::uri::{Authority, Parts, Scheme};
use hyper::{Request, Response, StatusCode, Uri};

use super::body::Source;
use super::edited_body;
use crate::dialer::UpstreamProxy;
use crate::proxy::HTTP_PORT;
use crate::proxy::admission::Refusal;
use crate::proxy::http_message::secrets;
use crate::proxy::route::Route;

pub struct ViaUpstreamProxy {
    upstream_proxy: Arc<UpstreamProxy>,
    /// The host and port that the upstream proxy is asked to forward the requests to.
    server: Authority,
}

impl ViaUpstreamProxy {
    /// An upstream proxy replaces `Host` with the host of the URL. So the URL gets the domain name if that was
    /// verified, and otherwise the IP address.
    pub fn new(upstream_proxy: &Arc<UpstreamProxy>, route: &Route) -> Result<Self, Refusal> {
        let port = route.endpoint.port;
        let server = match (route.name.as_ref().filter(|_| route.address_verified), route.endpoint.address) {
            (Some(name), _) if port == HTTP_PORT => name.clone(),
            (Some(name), _) => format!("{name}:{port}"),
            (None, address) => SocketAddr::new(address.ok_or(Refusal::Unreachable)?, port).to_string(),
        };
        Ok(Self { upstream_proxy: Arc::clone(upstream_proxy), server: server.parse().map_err(|_| Refusal::Malformed)? })
    }

    pub fn rewrite_request<B>(&self, request: &mut Request<B>) -> Result<(), Refusal> {
        let mut parts = Parts::default();
        (parts.scheme, parts.authority) = (Some(Scheme::HTTP), Some(self.server.clone()));
        parts.path_and_query = request.uri().path_and_query().cloned();
        *request.uri_mut() = Uri::from_parts(parts).map_err(|_| Refusal::Malformed)?;
        let headers = request.headers_mut();
        // `Max-Forwards` could make the upstream proxy echo the request, including its own password.
        headers.remove(MAX_FORWARDS);
        match &self.upstream_proxy.authorization {
            Some(authorization) => headers.insert(PROXY_AUTHORIZATION, authorization.clone()),
            None => headers.remove(PROXY_AUTHORIZATION),
        };
        Ok(())
    }

    /// Masks the upstream proxy's password in a response. The origin server never sees the password, so compressed
    /// bodies need not be decoded.
    pub fn mask_response(&self, mut response: Response<Source>) -> Result<Response<Source>, Refusal> {
        if response.status() == StatusCode::PROXY_AUTHENTICATION_REQUIRED {
            self.upstream_proxy.report_unauthorized(self.server.as_str());
            return Err(Refusal::Unreachable);
        }
        let Some(patterns) = &self.upstream_proxy.patterns else { return Ok(response) };
        patterns.mask_headers(response.headers_mut());
        Ok(edited_body::masked_by(response, patterns, secrets::plain_masker(patterns), None))
    }
}
