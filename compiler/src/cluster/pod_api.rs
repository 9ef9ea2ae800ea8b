//! Queries the HTTP API of a sidecar or gateway. It uses port-forwarding, because a NetworkPolicy may block the API's
//! port.

use egress_policy::sidecar_ports::API;
use futures_util::{StreamExt, stream};
use k8s_openapi::api::core::v1::Pod;
use kube::Api;
use kube::client::UpgradeConnectionError;
use serde_json::Value;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::client::{Cluster, Failure, causes};
use crate::format::json::{list, text};

const CONCURRENT_QUERIES: usize = 16;
/// Enough for the largest policy that fits in a ConfigMap, in the API's longer notation.
const MAX_RESPONSE_BYTES: u64 = 4 << 20;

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
}

impl Revision {
    pub const ROUTE: &str = "/revision";

    pub fn read(reply: &Value) -> Self {
        let errors = list(reply, "/errors").iter().map(|code| text(code, "").to_owned()).collect();
        Self { hash: text(reply, "/revision").to_owned(), errors }
    }

    pub fn has_error(&self, code: &str) -> bool {
        self.errors.iter().any(|error| error == code)
    }
}

impl Cluster {
    /// Queries each pod, given as its namespace and name, and returns the replies in the same order.
    pub(super) fn query_pods(&self, pods: &[(&str, &str)], route: &str) -> Result<Vec<Reply>, Failure> {
        let query = async |(namespace, name): &(&str, &str)| {
            let reply = tokio::time::timeout(self.timeout, self.query_pod(namespace, name, route)).await;
            reply.unwrap_or_else(|_| Ok(Reply::Failed(format!("no response within {} s", self.timeout.as_secs()))))
        };
        self.runtime
            .block_on(stream::iter(pods).map(query).buffered(CONCURRENT_QUERIES).collect::<Vec<_>>())
            .into_iter()
            .collect()
    }

    async fn query_pod(&self, namespace: &str, name: &str, route: &str) -> Result<Reply, Failure> {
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
        let (stream, stream_error) = (forwarder.take_stream(API), forwarder.take_error(API));
        let exchange = async {
            let (mut stream, mut response) = (stream?, Vec::new());
            let request = format!("GET {route} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n");
            stream.write_all(request.as_bytes()).await.ok()?;
            let mut stream = stream.take(MAX_RESPONSE_BYTES);
            // A container runtime may keep the stream open for a second after the server closes it, so do not wait for
            // the end of the stream.
            while stream.read_buf(&mut response).await.ok()? > 0 {
                if let Some(reply) = read_response(&response) {
                    return Some(reply);
                }
            }
            None
        };
        let reply = tokio::select! {
            reply = exchange => reply,
            Some(_) = async { stream_error?.await } => None,
        };
        forwarder.abort();
        Ok(reply.unwrap_or_else(|| Reply::Failed("the sidecar's API port does not respond".to_owned())))
    }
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
