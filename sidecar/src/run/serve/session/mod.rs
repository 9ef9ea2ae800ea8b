//! Serves the control socket of a run, through which `ctl` sees its blocks and changes its policy.

mod block_log;
mod block_text;
mod requests;

use std::io::ErrorKind;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{UnixListener, UnixStream};
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};

use super::Services;
use crate::errors::Fatal;
use crate::run::options::Options;
use crate::run::prepare::Proxies;
use crate::session::{self, handshake};
use block_log::BlockLog;
use requests::Handler;

const MAX_CLIENTS: usize = 64;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// Once the command has ended, a client that does not read its last replies delays the exit by at most this long.
const CLOSING_TIMEOUT: Duration = Duration::from_secs(2);
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

pub struct Session {
    has_ended: watch::Sender<bool>,
    server: JoinHandle<()>,
}

impl Session {
    /// Returns `None`, after a warning, if the socket cannot be created. The run then goes on without it.
    ///
    /// This must be called after the last fork, so that no other process keeps the socket open.
    pub fn start(options: &Options, services: &Services, proxies: Proxies) -> Result<Option<Self>, Fatal> {
        let Some(listener) = listen(options)? else { return Ok(None) };
        let (blocks, has_ended) = (BlockLog::observing(&services.components.audit), watch::Sender::new(false));
        let handler = Handler {
            manager: Arc::clone(&services.policy_manager),
            lease_manager: Arc::clone(&services.components.lease_manager),
            blocks,
            proxies: Arc::new(proxies),
            command: options.command.join(" ".as_ref()).to_string_lossy().into_owned(),
            has_ended: has_ended.subscribe(),
        };
        Ok(Some(Self { has_ended, server: tokio::task::spawn_local(accept(listener, Rc::new(handler))) }))
    }

    /// Closes the socket, and sends the last blocks to the clients that follow them.
    pub async fn close(self) {
        self.has_ended.send_replace(true);
        let _ = tokio::time::timeout(CLOSING_TIMEOUT, self.server).await;
    }
}

fn listen(options: &Options) -> Result<Option<UnixListener>, Fatal> {
    if session::is_inside_a_run() {
        if options.session.is_some() {
            tracing::warn!("this run has no session, because `ctl` does not work inside another run");
        }
        return Ok(None);
    }
    let name = options.session_name();
    match UnixListener::bind(name.address()) {
        Ok(listener) => Ok(Some(listener)),
        // If the run started anyway, a grant or a deny that is meant for it would go to the other run.
        Err(error) if error.kind() == ErrorKind::AddrInUse && options.session.is_some() => {
            Err(Fatal::BadInput(format!("the session name `{name}` is in use; give --session another name")))
        }
        Err(error) => {
            tracing::warn!("cannot create the session `{name}`, so `ctl` cannot reach this run: {error}");
            Ok(None)
        }
    }
}

async fn accept(listener: UnixListener, handler: Rc<Handler>) {
    let mut clients = JoinSet::new();
    loop {
        tokio::select! {
            accepted = listener.accept(), if clients.len() < MAX_CLIENTS => match accepted {
                Ok((stream, _)) => drop(clients.spawn_local(serve(stream, Rc::clone(&handler)))),
                // The command may have used up the file descriptors for now.
                Err(_) => tokio::time::sleep(PAUSE_AFTER_ERROR).await,
            },
            Some(_) = clients.join_next() => {}
            () = handler.until_the_run_ends() => break,
        }
    }
    drop(listener);
    clients.join_all().await;
}

async fn serve(stream: UnixStream, handler: Rc<Handler>) {
    if let Ok(Ok(connection)) = tokio::time::timeout(HANDSHAKE_TIMEOUT, handshake::as_run(stream)).await {
        let _ = handler.serve(connection).await;
    }
}
