//! Queries the HTTP API of a sidecar or gateway. It uses port-forwarding, because a NetworkPolicy may block the API's
//! port.

use std::time::{Duration, Instant};

use egress_policy::sidecar_ports::API;
use futures_util::{StreamExt, stream};
use k8s_openapi::api::core::v1::Pod;
use kube::Api;
use kube::api::Portforwarder;
use kube::client::UpgradeConnectionError;
use serde_json::Value;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::client::{Cluster, Failure, causes};
use crate::format::json::{list, text};

const CONCURRENT_QUERIES: usize = 16;
/// Enough for the largest policy that fits in a ConfigMap, in the API's longer notation.
const MAX_RESPONSE_BYTES: u64 = 4 << 20;
/// A poll pauses for a quarter of the time that it has taken so far, and for at least this long. It so notices a quick
/// change at once, and adds little load to a node that is slow because many pods change together.
const MIN_POLL_PAUSE: Duration = Duration::from_millis(20);

pub(super) enum Reply {
    Json(Value),
    /// The route does not exist in the pod's release, or it requires the API token.
    Unavailable,
    /// The query failed for this reason.
    Failed(String),
}

/// The response to `GET /revision`. The workload shares the sidecar's network namespace and could forge it, so its text
/// may contain control characters.
pub(super) struct Revision {
    pub hash: String,
    pub errors: Vec<String>,
    /// `None` if no claim applies, or if a gateway does not know the pod that it was asked about.
    pub claim: Option<EnforcedClaim>,
}

/// The claim that a sidecar or a gateway enforces for one pod.
#[derive(Clone)]
pub(super) struct EnforcedClaim {
    /// The hash of the annotation's text, or `None` if the pod has no claim.
    pub hash: Option<String>,
    pub is_invalid: bool,
}

impl EnforcedClaim {
    /// The route on which a gateway lists the claims of all of its clients, by their UIDs.
    pub const ROUTE: &str = "/revision/claims";

    pub fn read(claim: &Value) -> Option<Self> {
        let hash = claim.get("hash").and_then(Value::as_str).map(str::to_owned);
        claim.is_object().then(|| Self { hash, is_invalid: text(claim, "/state") == "invalid" })
    }
}

impl Revision {
    pub const ROUTE: &str = "/revision";

    /// Returns the route on which a gateway also reports the claim of one of its clients.
    pub fn route_for_client(pod: &Value) -> String {
        format!("{}?pod={}", Self::ROUTE, text(pod, "/metadata/uid"))
    }

    pub fn read(reply: &Value) -> Self {
        let errors = list(reply, "/errors").iter().map(|code| text(code, "").to_owned()).collect();
        let claim = reply.get("claim").and_then(EnforcedClaim::read);
        Self { hash: text(reply, "/revision").to_owned(), errors, claim }
    }

    pub fn has_error(&self, code: &str) -> bool {
        self.errors.iter().any(|error| error == code)
    }
}

/// Returns the hash of a text, in the form in which a sidecar reports it.
pub(super) fn hash(text: &str) -> String {
    let digest = ring::digest::digest(&ring::digest::SHA256, text.as_bytes());
    format!("sha256:{}", digest.as_ref().iter().map(|byte| format!("{byte:02x}")).collect::<String>())
}

/// A request that is repeated until its response is the expected one.
pub(super) struct Poll<'a> {
    pub route: &'a str,
    pub is_done: &'a dyn Fn(&Value) -> bool,
    /// The request is not repeated after this time.
    pub until: Instant,
}

impl Cluster {
    /// Queries each pod, given as its namespace and name, and returns the replies in the same order.
    pub(super) fn query_pods(&self, pods: &[(&str, &str)], route: &str) -> Result<Vec<Reply>, Failure> {
        self.poll_pods(pods, &Poll { route, is_done: &|_| true, until: Instant::now() })
    }

    /// Like [`Self::query_pods`], but returns each pod's last reply. All requests to a pod share one port-forward,
    /// because opening one costs far more than a request does.
    pub(super) fn poll_pods(&self, pods: &[(&str, &str)], poll: &Poll<'_>) -> Result<Vec<Reply>, Failure> {
        let limit = self.timeout + poll.until.saturating_duration_since(Instant::now());
        let query = async |(namespace, name): &(&str, &str)| {
            let reply = tokio::time::timeout(limit, self.poll_pod(namespace, name, poll)).await;
            reply.unwrap_or_else(|_| Ok(Reply::Failed(format!("no response within {} s", self.timeout.as_secs()))))
        };
        self.runtime
            .block_on(stream::iter(pods).map(query).buffered(CONCURRENT_QUERIES).collect::<Vec<_>>())
            .into_iter()
            .collect()
    }

    async fn poll_pod(&self, namespace: &str, name: &str, poll: &Poll<'_>) -> Result<Reply, Failure> {
        let start = Instant::now();
        let forbidden = || Failure::Forbidden(format!("get and create pods/portforward in the namespace {namespace}"));
        let mut forwarder = match Api::<Pod>::namespaced(self.client.clone(), namespace).portforward(name, &[API]).await
        {
            Ok(forwarder) => forwarder,
            Err(kube::Error::UpgradeConnection(UpgradeConnectionError::ProtocolSwitch(status))) if status == 403 => {
                return Err(forbidden());
            }
            Err(kube::Error::Api(status)) if status.code == 403 => return Err(forbidden()),
            Err(kube::Error::Api(status)) => return Ok(Reply::Failed(status.message)),
            Err(error) => return Ok(Reply::Failed(causes(&error))),
        };
        let reply = poll_through(&mut forwarder, poll, start).await;
        forwarder.abort();
        Ok(reply.unwrap_or_else(|| Reply::Failed("the sidecar's API port does not respond".to_owned())))
    }
}

async fn poll_through(forwarder: &mut Portforwarder, poll: &Poll<'_>, start: Instant) -> Option<Reply> {
    let (mut stream, stream_error) = (forwarder.take_stream(API)?, forwarder.take_error(API));
    let requests = async {
        loop {
            match get(&mut stream, poll.route).await? {
                Reply::Json(reply) if !(poll.is_done)(&reply) && Instant::now() < poll.until => {}
                last => return Some(last),
            }
            tokio::time::sleep(MIN_POLL_PAUSE.max(start.elapsed() / 4)).await;
        }
    };
    tokio::select! {
        reply = requests => reply,
        Some(_) = async { stream_error?.await } => None,
    }
}

async fn get(stream: &mut (impl AsyncRead + AsyncWrite + Unpin), route: &str) -> Option<Reply> {
    stream.write_all(format!("GET {route} HTTP/1.1\r\nHost: localhost\r\n\r\n").as_bytes()).await.ok()?;
    let (mut stream, mut response) = (stream.take(MAX_RESPONSE_BYTES), Vec::new());
    while stream.read_buf(&mut response).await.ok()? > 0 {
        if let Some(reply) = read_response(&response) {
            return Some(reply);
        }
    }
    None
}

/// Returns `None` until the response is complete. Each JSON body of the API has exactly one line break, at its end.
fn read_response(bytes: &[u8]) -> Option<Reply> {
    match bytes.strip_prefix(b"HTTP/1.1 ")?.get(..3)? {
        b"200" => {
            let (_, body) = str::from_utf8(bytes.strip_suffix(b"\n")?).ok()?.split_once("\r\n\r\n")?;
            serde_json::from_str(body).ok().map(Reply::Json)
        }
        b"401" | b"404" => Some(Reply::Unavailable),
        status => Some(Reply::Failed(format!("the sidecar's API returned status {}", String::from_utf8_lossy(status)))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_response_is_parsed_only_when_it_is_complete() {
        let response = b"HTTP/1.1 200 OK\r\nContent-Length: 8\r\n\r\n{\"a\":1}\n";
        assert!((0..response.len()).all(|length| read_response(&response[..length]).is_none()));
        assert!(matches!(read_response(response), Some(Reply::Json(body)) if body["a"] == 1));
        assert!(matches!(read_response(b"HTTP/1.1 404 Not Found"), Some(Reply::Unavailable)));
        assert!(matches!(read_response(b"HTTP/1.1 500 Oops"), Some(Reply::Failed(_))));
    }
}
