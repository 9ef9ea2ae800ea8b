//! Sends requests for pods to the Kubernetes API server, as the pod's service account.

use std::net::SocketAddr;
use std::path::Path;

use egress_policy::{DomainName, printable};
use http_body_util::{BodyExt, Empty};
use hyper::body::{Bytes, Incoming};
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper::{Request, StatusCode, header};
use hyper_util::rt::TokioIo;
use tokio::task::JoinSet;

use super::objects::Failure;
use crate::dialer::{Dialer, tls};
use crate::resolver::HostResolver;

const SERVICE_ACCOUNT: &str = "/var/run/secrets/kubernetes.io/serviceaccount";
/// The maximum size of one event, or of one page of a list. By default etcd stores at most 1.5 MiB for a pod, which
/// JSON's escapes can make six times as long.
pub const MAX_MESSAGE: usize = 16 << 20;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot read {SERVICE_ACCOUNT}/{0}: {1}")]
    File(&'static str, std::io::Error),
    #[error("cannot connect to the API server: {0}")]
    Connect(std::io::Error),
    #[error("the connection to the API server failed: {0}")]
    Http(#[from] hyper::Error),
    #[error("the request cannot be written: {0}")]
    Request(#[from] hyper::http::Error),
    #[error("the API server did not answer in time; check that the gateway's NetworkPolicy allows its address")]
    Silent(#[from] tokio::time::error::Elapsed),
    #[error("the API server answered {0}: {1}")]
    Refused(u16, String),
    #[error("the API server no longer has the version to continue from")]
    Gone,
    #[error("the API server sent a pod of more than {} MiB", MAX_MESSAGE >> 20)]
    TooLarge,
    #[error("the API server's response cannot be read: {0}")]
    Malformed(#[from] serde_json::Error),
    #[error("the API server's response is incomplete")]
    Incomplete,
}

impl From<Failure> for Error {
    fn from(Failure { code, message }: Failure) -> Self {
        if code == StatusCode::GONE { Self::Gone } else { Self::Refused(code, printable(&message)) }
    }
}

/// Where the API server is, and the namespace of this pod.
pub struct ApiServer {
    host: String,
    port: u16,
    namespace: String,
}

fn read_file(name: &'static str) -> Result<String, Error> {
    let text = std::fs::read_to_string(Path::new(SERVICE_ACCOUNT).join(name));
    text.map(|text| text.trim().to_owned()).map_err(|error| Error::File(name, error))
}

impl ApiServer {
    /// Reads the variables and the file that the kubelet gives to a pod.
    pub fn of_this_pod() -> Result<Self, String> {
        let variable = |name| std::env::var(name).map_err(|_| format!("{name} is not set, as it is in a pod"));
        let (host, port) = (variable("KUBERNETES_SERVICE_HOST")?, variable("KUBERNETES_SERVICE_PORT")?);
        let port = port.parse().map_err(|_| "KUBERNETES_SERVICE_PORT is not a port".to_owned())?;
        let namespace =
            read_file("namespace").map_err(|error| format!("{error}; mount the service account's token"))?;
        Ok(Self { host, port, namespace })
    }

    /// The CA is read for each connection, because the kubelet replaces it when it is rotated.
    pub async fn connect(&self, host_resolver: &HostResolver, dialer: &Dialer) -> Result<Connection, Error> {
        let roots = tls::Roots::only(egress_authority::roots::find(read_file("ca.crt")?.as_bytes()));
        // Some managed clusters give a domain name here.
        let addresses = match (self.host.parse(), self.host.parse::<DomainName>()) {
            (Ok(address), _) => vec![address],
            (_, Ok(name)) => host_resolver.resolve_unfiltered(&name).await,
            _ => Vec::new(),
        };
        let addresses: Vec<_> = addresses.into_iter().map(|address| SocketAddr::new(address, self.port)).collect();
        let (stream, _) = dialer.dial_any(&addresses).await.map_err(Error::Connect)?;
        let stream = roots.secure(stream, &self.host, &[tls::HTTP1]).await.map_err(Error::Connect)?;
        let (sender, connection) = handshake(TokioIo::new(stream)).await?;
        let mut driver = JoinSet::new();
        driver.spawn(connection);
        let host = if self.host.contains(':') { format!("[{}]", self.host) } else { self.host.clone() };
        Ok(Connection {
            sender,
            authority: format!("{host}:{}", self.port),
            path: format!("/api/v1/namespaces/{}/pods", self.namespace),
            _driver: driver,
        })
    }
}

pub struct Connection {
    sender: SendRequest<Empty<Bytes>>,
    authority: String,
    path: String,
    /// Dropping this closes the connection.
    _driver: JoinSet<hyper::Result<()>>,
}

impl Connection {
    /// Requests the namespace's pods, and returns the body of a successful response. The token is read for each
    /// request, because the kubelet replaces it before it expires.
    pub async fn get_pods(&mut self, query: &str) -> Result<Incoming, Error> {
        let request = Request::get(format!("{}?{query}", self.path))
            .header(header::HOST, &self.authority)
            .header(header::ACCEPT, "application/json")
            .header(header::USER_AGENT, concat!("egress-sidecar/", env!("CARGO_PKG_VERSION")))
            .header(header::AUTHORIZATION, format!("Bearer {}", read_file("token")?))
            .body(Empty::new())?;
        self.sender.ready().await?;
        let (head, body) = self.sender.send_request(request).await?.into_parts();
        if head.status == StatusCode::OK {
            return Ok(body);
        }
        let failure: Failure = serde_json::from_slice(&read_whole(body).await?).unwrap_or_default();
        Err(Failure { code: head.status.as_u16(), ..failure }.into())
    }
}

/// Reads a body to its end, so that the connection can be used again. If it is too large, it is discarded.
pub async fn read_whole(mut body: Incoming) -> Result<Vec<u8>, Error> {
    let mut whole = Some(Vec::new());
    while let Some(data) = next_data(&mut body).await? {
        whole.take_if(|whole| whole.len() + data.len() > MAX_MESSAGE);
        whole.iter_mut().for_each(|whole| whole.extend_from_slice(&data));
    }
    whole.ok_or(Error::TooLarge)
}

pub async fn next_data(body: &mut Incoming) -> Result<Option<Bytes>, Error> {
    Ok(body.frame().await.transpose()?.map(|frame| frame.into_data().unwrap_or_default()))
}
