//! Sends plain HTTP through an upstream proxy as requests to that proxy.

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
    /// Where the proxy is told to send the requests.
    server: Authority,
}

impl ViaUpstreamProxy {
    /// A proxy replaces `Host` with the URL's, so the URL has the name if that was checked, and else the address.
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
        // It could have the proxy answer by quoting the request.
        headers.remove(MAX_FORWARDS);
        match &self.upstream_proxy.authorization {
            Some(authorization) => headers.insert(PROXY_AUTHORIZATION, authorization.clone()),
            None => headers.remove(PROXY_AUTHORIZATION),
        };
        Ok(())
    }

    /// Keeps the proxy's password from the workload. The server never gets it, so no encoding needs to be undone.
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
