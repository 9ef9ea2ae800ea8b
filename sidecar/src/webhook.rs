//! Posts blocked domain names to the deny webhook. A bounded queue ensures that no lookup waits for the webhook.

use std::error::Error;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use http_body_util::Full;
use hyper::body::Bytes;
use hyper::{Request, StatusCode, header};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::mpsc;

use crate::audit::BlockedDomain;
use crate::dialer::{Dialer, tls};
use crate::metrics::Metrics;
use crate::resolver::HostResolver;
use crate::settings::Url;

pub const QUEUE: usize = 256;
const ATTEMPTS: u32 = 3;
const TIMEOUT: Duration = Duration::from_secs(5);

type Failure = Box<dyn Error>;

pub struct Webhook {
    pub url: Url,
    pub sandbox_id: String,
    pub is_in_cluster: bool,
    pub host_resolver: Arc<HostResolver>,
    pub dialer: Arc<Dialer>,
    pub roots: tls::Roots,
    pub metrics: Arc<Metrics>,
}

impl Webhook {
    pub async fn deliver(self, mut notices: mpsc::Receiver<BlockedDomain>) {
        let mut was_failing = false;
        while let Some((hostname, time)) = notices.recv().await {
            let body = serde_json::json!({
                "hostname": hostname,
                "timestamp": format!("{time:.0}"),
                "source": "opensandbox-egress",
                "sandboxId": self.sandbox_id,
            });
            let outcome = self.post_with_retries(&body.to_string()).await;
            if let Err(failure) = &outcome {
                self.metrics.lost_webhook_calls.add(1);
                // The URL is not logged, because it may contain a secret.
                if !was_failing {
                    let help = match self.is_in_cluster {
                        true => "check its URL, and that the NetworkPolicy lets the pod reach it",
                        false => "check its URL, and that the sidecar can reach it",
                    };
                    tracing::warn!("the deny webhook failed: {failure}; {help}");
                }
            }
            was_failing = outcome.is_err();
        }
    }

    async fn post_with_retries(&self, body: &str) -> Result<(), String> {
        let mut failure = String::new();
        for attempt in 0..ATTEMPTS {
            tokio::time::sleep(Duration::from_millis(200) * attempt).await;
            failure = match tokio::time::timeout(TIMEOUT, self.post(body)).await {
                Ok(Ok(status)) if status.is_success() => return Ok(()),
                Ok(Ok(status)) if !status.is_server_error() => return Err(status.to_string()),
                Ok(Ok(status)) => status.to_string(),
                Ok(Err(error)) => error.to_string(),
                Err(late) => late.to_string(),
            };
        }
        Err(failure)
    }

    async fn post(&self, body: &str) -> Result<StatusCode, Failure> {
        let url = &self.url;
        let addresses = match url.host.parse() {
            Ok(address) => vec![address],
            Err(_) => self.host_resolver.resolve_unfiltered(&url.host.parse()?).await,
        };
        if addresses.is_empty() {
            return Err("its name does not resolve".into());
        }
        let addresses: Vec<_> = addresses.into_iter().map(|address| SocketAddr::new(address, url.port)).collect();
        let (stream, _) = self.dialer.dial_any(&addresses).await?;
        let mut request = Request::post(&url.path)
            .header(header::HOST, &url.authority)
            .header(header::CONTENT_TYPE, "application/json");
        if let Some(authorization) = &url.authorization {
            request = request.header(header::AUTHORIZATION, authorization);
        }
        let request = request.body(Full::from(body.to_owned()))?;
        if url.is_secure {
            send(self.roots.secure(stream, &url.host, &[]).await?, request).await
        } else {
            send(stream, request).await
        }
    }
}

async fn send(
    stream: impl AsyncRead + AsyncWrite + Unpin + 'static,
    request: Request<Full<Bytes>>,
) -> Result<StatusCode, Failure> {
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    let response = async move { sender.send_request(request).await.map(|response| response.status()) };
    Ok(tokio::join!(response, connection).0?)
}
