//! Finds this user's runs, and sends a request to one.

use std::io::{self, ErrorKind};
use std::time::Duration;

use egress_policy::printable;
use futures_util::future::join_all;
use tokio::net::UnixStream;

use crate::session::{Connection, Reply, Request, RunInfo, SessionName, handshake};

pub const UNEXPECTED_REPLY: &str = "the run's reply is not understood; use the same version of egress-sidecar for both";
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);

/// A run, and its description if it answers. One that was stopped with Ctrl-Z does not.
pub type Run = (SessionName, Option<RunInfo>);

/// Returns this user's runs. A socket that fails the handshake is not one.
pub async fn runs() -> Result<Vec<Run>, String> {
    let names = SessionName::bound().map_err(|error| format!("cannot list the sockets in /proc: {error}"))?;
    Ok(join_all(names.into_iter().map(find)).await.into_iter().flatten().collect())
}

async fn find(name: SessionName) -> Option<Run> {
    match describe(&name).await {
        Ok(info) => Some((name, info)),
        Err(error) => (error.kind() == ErrorKind::TimedOut).then_some((name, None)),
    }
}

async fn describe(name: &SessionName) -> io::Result<Option<RunInfo>> {
    let mut connection = connect(name).await?;
    connection.send(&Request::Describe).await?;
    Ok(match tokio::time::timeout(HANDSHAKE_TIMEOUT, connection.receive()).await?? {
        Some(Reply::Run(info)) => Some(info),
        _ => None,
    })
}

/// Returns the session that was named, or else the only one.
pub async fn choose(named: Option<SessionName>) -> Result<SessionName, String> {
    if let Some(name) = named {
        return Ok(name);
    }
    match runs().await?.as_slice() {
        [] => Err("you have no run here; start one with `egress-sidecar run`".to_owned()),
        [(name, _)] => Ok(name.clone()),
        several => {
            let names: Vec<String> = several.iter().map(|(name, _)| name.to_string()).collect();
            Err(format!("you have several runs, so choose one with --session: {}", names.join(", ")))
        }
    }
}

async fn connect(name: &SessionName) -> io::Result<Connection> {
    let stream = UnixStream::connect(name.address()).await?;
    tokio::time::timeout(HANDSHAKE_TIMEOUT, handshake::as_client(stream)).await?
}

pub async fn send(name: &SessionName, request: &Request) -> Result<Replies, String> {
    let mut connection = connect(name).await.map_err(|error| match error.kind() {
        ErrorKind::ConnectionRefused => format!("you have no run named `{name}`; `egress-sidecar ctl list` lists them"),
        ErrorKind::TimedOut | ErrorKind::WouldBlock => {
            format!("`{name}` does not answer, so nothing was changed; if it is stopped, resume it with `fg`")
        }
        _ => format!("`{name}` is not a run that this user started in this user namespace, with the same group"),
    })?;
    connection.send(request).await.map_err(|error| format!("cannot write to `{name}`: {error}"))?;
    Ok(Replies(connection))
}

pub struct Replies(Connection);

impl Replies {
    /// Returns the next reply. A failure that the run reports is an error. Cancelling this loses no reply.
    pub async fn next(&mut self) -> Result<Reply, String> {
        match self.0.receive().await {
            Ok(Some(Reply::Failed(why))) => Err(why.lines().map(printable).collect::<Vec<_>>().join("\n")),
            Ok(Some(reply)) => Ok(reply),
            Err(error) if error.kind() == ErrorKind::InvalidData => Err(UNEXPECTED_REPLY.to_owned()),
            Ok(None) | Err(_) => Err("the run ended before it had answered".to_owned()),
        }
    }
}
