//! Talks to the upstream proxy, the HTTP proxy through which the built-in proxy sends all connections if one is
//! configured.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use egress_policy::DomainName;
use hyper::header::HeaderValue;
use parking_lot::{Mutex, RwLock};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::secret::{SecretPatterns, authorization_patterns};

const NEEDS_AUTHORIZATION: &str =
    "it answered 407; set OPENSANDBOX_EGRESS_UPSTREAM_PROXY_AUTH to the Proxy-Authorization header that it requires";
const MAX_RESPONSE: usize = 16 << 10;
const WARNING_INTERVAL: Duration = Duration::from_secs(30);

pub struct UpstreamProxy {
    /// The proxy's own domain name and port, unless it was configured by IP address.
    pub(super) domain_and_port: Option<(DomainName, u16)>,
    pub authorization: Option<HeaderValue>,
    /// The secrets in the authorization header. They are masked, because the proxy's error pages may quote them.
    pub patterns: Option<Arc<SecretPatterns>>,
    /// Whether the proxy is given domain names to resolve, rather than IP addresses that were checked here.
    pub(super) by_name: bool,
    pub(super) addresses: RwLock<Vec<SocketAddr>>,
    last_warning: Mutex<Option<Instant>>,
}

impl UpstreamProxy {
    pub fn new(domain_and_port: Option<(DomainName, u16)>, authorization: Option<HeaderValue>, by_name: bool) -> Self {
        let patterns = authorization.as_ref().map(|header| Arc::new(authorization_patterns(header.as_bytes())));
        Self {
            domain_and_port,
            authorization,
            patterns,
            by_name,
            addresses: RwLock::default(),
            last_warning: Mutex::default(),
        }
    }

    pub fn set_addresses(&self, addresses: Vec<SocketAddr>) {
        *self.addresses.write() = addresses;
    }

    /// Sends `CONNECT` for `target`, which is an allowed IP address or domain name with its port.
    pub(super) async fn open_tunnel(&self, mut stream: TcpStream, target: &str) -> io::Result<TcpStream> {
        let mut request = format!("CONNECT {target} HTTP/1.1\r\nHost: {target}\r\n").into_bytes();
        if let Some(authorization) = &self.authorization {
            request.extend([b"Proxy-Authorization: ", authorization.as_bytes(), b"\r\n"].concat());
        }
        request.extend(b"\r\n");
        stream.write_all(&request).await?;
        let head = read_head(&mut stream).await?;
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut response = httparse::Response::new(&mut headers);
        match response.parse(&head).ok().and(response.code) {
            Some(200..300) => Ok(stream),
            Some(407) => Err(io::Error::other(NEEDS_AUTHORIZATION)),
            Some(status) => Err(io::Error::other(format!("it answered {status}"))),
            None => Err(io::Error::other("its response is not HTTP")),
        }
    }

    /// Logs that the proxy answered a plain HTTP request with 407.
    pub fn report_unauthorized(&self, target: &str) {
        self.report_failure(target, &io::Error::other(NEEDS_AUTHORIZATION));
    }

    pub(super) fn report_failure(&self, target: &str, error: &io::Error) {
        let mut last_warning = self.last_warning.lock();
        if last_warning.is_none_or(|last| last.elapsed() > WARNING_INTERVAL) {
            *last_warning = Some(Instant::now());
            tracing::warn!("the upstream proxy did not connect to {target}: {error}");
        }
    }
}

/// Reads the response up to the blank line and no further, because data from a server that speaks first may follow at
/// once.
async fn read_head(stream: &mut TcpStream) -> io::Result<Vec<u8>> {
    let (mut head, mut chunk) = (Vec::new(), vec![0; 1024]);
    let is_complete = |head: &[u8]| head.ends_with(b"\n\r\n") || head.ends_with(b"\n\n");
    while !is_complete(&head) {
        let (available, before) = (stream.peek(&mut chunk).await?, head.len());
        if available == 0 || before > MAX_RESPONSE {
            return Err(io::Error::new(ErrorKind::InvalidData, "its response is incomplete or too long"));
        }
        for byte in chunk.iter().take(available) {
            head.push(*byte);
            if is_complete(&head) {
                break;
            }
        }
        stream.read_exact(chunk.get_mut(..head.len() - before).unwrap_or_default()).await?;
    }
    Ok(head)
}
