//! A company's HTTP proxy, through which all that the gateway carries goes on.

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

const NEEDS_AUTHORIZATION: &str = "it answered 407; set OPENSANDBOX_EGRESS_UPSTREAM_PROXY_AUTH to what it takes";
const MAX_RESPONSE: usize = 16 << 10;
const WARNING_INTERVAL: Duration = Duration::from_secs(30);

pub struct UpstreamProxy {
    /// Its own name and port, if it is given by name.
    pub(super) domain_and_port: Option<(DomainName, u16)>,
    pub authorization: Option<HeaderValue>,
    /// The secrets in that header, which the proxy's own error pages may quote.
    pub patterns: Option<Arc<SecretPatterns>>,
    /// It is asked for names, which it resolves, and not for addresses that were checked.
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

    /// Asks for a tunnel to `target`, which is a checked address or name with its port.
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
            None => Err(io::Error::other("its answer is not HTTP")),
        }
    }

    /// For a plain request that it answered with 407.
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

/// Reads up to the blank line and no further, since a server that speaks first may follow at once.
async fn read_head(stream: &mut TcpStream) -> io::Result<Vec<u8>> {
    let (mut head, mut chunk) = (Vec::new(), vec![0; 1024]);
    let is_complete = |head: &[u8]| head.ends_with(b"\n\r\n") || head.ends_with(b"\n\n");
    while !is_complete(&head) {
        let (available, before) = (stream.peek(&mut chunk).await?, head.len());
        if available == 0 || before > MAX_RESPONSE {
            return Err(io::Error::new(ErrorKind::InvalidData, "it gave no whole answer"));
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
