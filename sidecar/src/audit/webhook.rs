//! Tells a webhook of blocked names, from a bounded queue that no lookup waits for.

use std::error::Error;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::rc::Rc;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use egress_policy::DomainName;
use http_body_util::Full;
use hyper::body::Bytes;
use hyper::{Request, StatusCode, Uri, header};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::mpsc;

use crate::Sidecar;

pub const QUEUE: usize = 256;
const ATTEMPTS: u32 = 3;
const TIMEOUT: Duration = Duration::from_secs(5);

/// A blocked name, and when.
pub type Notice = (String, jiff::Timestamp);
type Failure = Box<dyn Error>;

static TLS: LazyLock<Result<Arc<rustls::ClientConfig>, rustls::Error>> = LazyLock::new(|| {
    let mut roots = rustls::RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    #[allow(deprecated, reason = "ring lacks only post-quantum key exchange, and keeps the image small")]
    let builder = rustls::ClientConfig::builder_with_provider(rustls::crypto::ring::default_provider().into());
    Ok(Arc::new(builder.with_safe_default_protocol_versions()?.with_root_certificates(roots).with_no_client_auth()))
});

pub async fn deliver(sidecar: Rc<Sidecar>, url: Uri, mut notices: mpsc::Receiver<Notice>) {
    let mut failing = false;
    while let Some((hostname, time)) = notices.recv().await {
        let sandbox = &sidecar.settings.sandbox_id;
        let body = serde_json::json!({"hostname": hostname, "timestamp": format!("{time:.0}"), "source": "opensandbox-egress", "sandboxId": sandbox});
        let mut outcome = Ok(StatusCode::OK);
        for attempt in 0..ATTEMPTS {
            tokio::time::sleep(Duration::from_millis(200) * attempt).await;
            outcome = tokio::time::timeout(TIMEOUT, post(&sidecar, &url, body.to_string()))
                .await
                .unwrap_or_else(|late| Err(late.into()));
            if outcome.as_ref().is_ok_and(|status| !status.is_server_error()) {
                break;
            }
        }
        let failure = outcome
            .map_or_else(|error| Some(error.to_string()), |status| (!status.is_success()).then(|| status.to_string()));
        sidecar.audit.lost_notices.add(failure.is_some().into());
        // The URL stays out of the log: it may hold a secret.
        if let Some(failure) = failure.as_ref().filter(|_| !failing) {
            tracing::warn!(
                "the deny webhook failed: {failure}; check its URL, and that the NetworkPolicy lets the pod reach it"
            );
        }
        failing = failure.is_some();
    }
}

/// The sidecar's own lookup, which the policy does not filter and which opens nothing for the workload.
async fn addresses(sidecar: &Sidecar, host: &str) -> Result<Vec<IpAddr>, Failure> {
    if let Some(address) = host.parse().ok().or((host == "localhost").then_some(Ipv4Addr::LOCALHOST.into())) {
        return Ok(vec![address]);
    }
    for name in [host.to_owned()].into_iter().chain(sidecar.search.iter().map(|domain| format!("{host}.{domain}"))) {
        let found = sidecar.addresses_of(&name.parse::<DomainName>()?).await;
        if !found.is_empty() {
            return Ok(found);
        }
    }
    Err("its name does not resolve".into())
}

async fn post(sidecar: &Sidecar, url: &Uri, body: String) -> Result<StatusCode, Failure> {
    let (secure, authority) = (url.scheme_str() == Some("https"), url.authority().ok_or("it has no host")?);
    let (host, port) =
        (authority.host().trim_matches(['[', ']']), authority.port_u16().unwrap_or(if secure { 443 } else { 80 }));
    let candidates = addresses(sidecar, host).await?.into_iter().map(|address| SocketAddr::new(address, port));
    let stream = sidecar.dial_any(candidates).await?;
    let request = Request::post(url.path_and_query().map_or("/", |path| path.as_str()))
        .header(header::HOST, authority.as_str())
        .header(header::CONTENT_TYPE, "application/json")
        .body(Full::from(body))?;
    if !secure {
        return send(stream, request).await;
    }
    send(tokio_rustls::TlsConnector::from(TLS.clone()?).connect(host.to_owned().try_into()?, stream).await?, request)
        .await
}

async fn send(
    stream: impl AsyncRead + AsyncWrite + Unpin + 'static,
    request: Request<Full<Bytes>>,
) -> Result<StatusCode, Failure> {
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    let response = async move { sender.send_request(request).await.map(|response| response.status()) };
    Ok(tokio::join!(response, connection).0?)
}
