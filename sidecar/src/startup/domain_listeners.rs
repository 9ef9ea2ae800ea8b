//! Manages the listeners on the gateway address, one for each port that the policy allows for a domain.

use std::collections::BTreeMap;
use std::io;
use std::net::Ipv6Addr;
use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::task::JoinHandle;

use super::ports::bind_public;
use crate::decision::{ActivePolicy, PolicySnapshot};
use crate::errors::Fatal;
use crate::listener::Pool;
use crate::proxy::{ListenerKind, Proxy};

const RETRY_INTERVAL: Duration = Duration::from_secs(5);

pub struct DomainListeners {
    proxy: Arc<Proxy>,
    pool: Arc<Pool>,
    threads: Handle,
    open: BTreeMap<u16, JoinHandle<io::Result<()>>>,
}

impl DomainListeners {
    pub fn new(proxy: Arc<Proxy>, pool: Arc<Pool>, threads: Handle) -> Self {
        Self { proxy, pool, threads, open: BTreeMap::new() }
    }

    /// Closes the ports that the policy no longer lists, and opens as many of the listed ports as possible.
    pub fn follow(&mut self, snapshot: &PolicySnapshot) -> Result<(), Fatal> {
        let wanted = snapshot.listeners();
        self.open.extract_if(.., |port, _| !wanted.contains_key(port)).for_each(|(_, task)| task.abort());
        let mut outcome = Ok(());
        for port in wanted.keys() {
            if !self.open.contains_key(port) {
                outcome = outcome.and(self.open_port(*port));
            }
        }
        outcome
    }

    fn open_port(&mut self, port: u16) -> Result<(), Fatal> {
        let listener = bind_public((Ipv6Addr::UNSPECIFIED, port).into())?.open().map_err(Fatal::cannot_start)?;
        let serve = Arc::clone(&self.proxy).serve(ListenerKind::GatewayAddress, Arc::clone(&self.pool), listener);
        self.open.insert(port, self.threads.spawn(serve));
        Ok(())
    }

    pub async fn keep_following(mut self, mut policy: ActivePolicy) {
        let mut is_failing = false;
        loop {
            tokio::select! {
                _ = policy.next() => is_failing = false,
                () = tokio::time::sleep(RETRY_INTERVAL), if is_failing => {}
            }
            let outcome = self.follow(&policy.get());
            if let Err(error) = &outcome
                && !is_failing
            {
                tracing::error!("cannot serve a port that the policy allows: {error}");
            }
            is_failing = outcome.is_err();
        }
    }
}
