//! Reads a route of a sidecar's or a gateway's API by port-forward, since a NetworkPolicy may close that port.

use egress_policy::sidecar_ports::API;
use futures_util::{StreamExt, stream};
use k8s_openapi::api::core::v1::Pod;
use kube::Api;
use kube::client::UpgradeConnectionError;
use serde_json::Value;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::Cluster;
use super::client::{Failure, causes};
use crate::json::{list, text};

const AT_ONCE: usize = 16;
/// A ConfigMap's worth of policy, as the API spells it out.
const MAX_RESPONSE: u64 = 4 << 20;

pub(super) enum Reply {
    Json(Value),
    /// The route is not there, as in a release before it, or it needs the token.
    Unavailable,
    /// With the reason.
    Failed(String),
}

/// What `GET /revision` answers. The workload shares the sidecar's network, so none of this is trusted to be printable.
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

    pub fn has(&self, code: &str) -> bool {
        self.errors.iter().any(|error| error == code)
    }
}

impl Cluster {
    /// Asks each pod, given by its namespace and its name, and returns the replies in the same order.
    pub(super) fn ask_pods(&self, pods: &[(&str, &str)], route: &str) -> Result<Vec<Reply>, Failure> {
        let ask = async |(namespace, name): &(&str, &str)| {
            let reply = tokio::time::timeout(self.timeout, self.ask_pod(namespace, name, route)).await;
            reply.unwrap_or_else(|_| Ok(Reply::Failed(format!("no answer in {} s", self.timeout.as_secs()))))
        };
        self.runtime.block_on(stream::iter(pods).map(ask).buffered(AT_ONCE).collect::<Vec<_>>()).into_iter().collect()
    }

    async fn ask_pod(&self, namespace: &str, name: &str, route: &str) -> Result<Reply, Failure> {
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
        let (stream, refusal) = (forwarder.take_stream(API), forwarder.take_error(API));
        let exchange = async {
            let (mut stream, mut response) = (stream?, Vec::new());
            let request = format!("GET {route} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n");
            stream.write_all(request.as_bytes()).await.ok()?;
            let mut stream = stream.take(MAX_RESPONSE);
            // A runtime may keep the stream open for a second after the server has closed it.
            while stream.read_buf(&mut response).await.ok()? > 0 {
                if let Some(reply) = read_response(&response) {
                    return Some(reply);
                }
            }
            None
        };
        let reply = tokio::select! {
            reply = exchange => reply,
            Some(_) = async { refusal?.await } => None,
        };
        forwarder.abort();
        Ok(reply.unwrap_or_else(|| Reply::Failed("the API's port does not answer".to_owned())))
    }
}

/// `None` until the response is whole. Each of the API's JSON bodies ends with its only line break.
fn read_response(bytes: &[u8]) -> Option<Reply> {
    match bytes.strip_prefix(b"HTTP/1.1 ")?.get(..3)? {
        b"200" => {
            let (_, body) = str::from_utf8(bytes.strip_suffix(b"\n")?).ok()?.split_once("\r\n\r\n")?;
            serde_json::from_str(body).ok().map(Reply::Json)
        }
        b"401" | b"404" => Some(Reply::Unavailable),
        status => Some(Reply::Failed(format!("the API answers {}", String::from_utf8_lossy(status)))),
    }
}
