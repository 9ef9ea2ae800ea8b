//! Answers the request of one `ctl` process.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use jiff::SignedDuration;
use tokio::sync::watch;

use super::block_log::BlockLog;
use super::block_text;
use crate::errors::UpdateError;
use crate::policy_manager::{ExportedPolicy, PolicyManager};
use crate::resolver::LeaseManager;
use crate::run::prepare::Proxies;
use crate::session::{Connection, Reply, Request, RunInfo};

const MAX_COMMAND_CHARACTERS: usize = 100;

pub struct Handler {
    pub manager: Arc<PolicyManager>,
    pub lease_manager: Arc<LeaseManager>,
    pub blocks: watch::Receiver<BlockLog>,
    pub proxies: Arc<Proxies>,
    pub command: String,
    pub has_ended: watch::Receiver<bool>,
}

impl Handler {
    pub async fn serve(&self, mut client: Connection) -> io::Result<()> {
        let reply = match client.receive().await? {
            None => return Ok(()),
            Some(Request::Describe) => {
                let command = self.command.chars().take(MAX_COMMAND_CHARACTERS).collect();
                Ok(Reply::Run(RunInfo { pid: std::process::id(), command }))
            }
            Some(Request::Allow { entry, duration }) => {
                self.allow(&entry, duration).await.map_err(failure("allow", &entry))
            }
            Some(Request::Deny { entry }) => self.deny(&entry).await.map_err(failure("deny", &entry)),
            Some(Request::Policy) => {
                let ExportedPolicy { text, notes } = self.manager.export().await;
                Ok(Reply::Done { output: text, notes })
            }
            Some(Request::Blocked { follow }) => {
                self.send_blocks(&mut client, follow).await?;
                Ok(Reply::Done { output: String::new(), notes: Vec::new() })
            }
        };
        client.send(&reply.unwrap_or_else(Reply::Failed)).await
    }

    pub async fn until_the_run_ends(&self) {
        let _ = self.has_ended.clone().wait_for(|has_ended| *has_ended).await;
    }

    async fn allow(&self, entry: &str, duration: Option<Duration>) -> Result<Reply, UpdateError> {
        self.manager.grant(entry, duration).await?;
        let duration = duration.and_then(|duration| SignedDuration::try_from(duration).ok());
        let period = duration.map_or("the session".to_owned(), |duration| format!("{duration:#}"));
        Ok(Reply::Done { output: format!("allowed {} for {period}\n", shown(entry)), notes: Vec::new() })
    }

    async fn deny(&self, entry: &str) -> Result<Reply, UpdateError> {
        let names_a_domain = self.manager.deny(entry).await?;
        let policy = self.lease_manager.policy().get();
        let note = (names_a_domain && policy.evaluator.default_verdict().passes()).then(|| {
            "this run allows by default, so the command can still connect to the domain's IP addresses".to_owned()
        });
        Ok(Reply::Done { output: format!("denied {}\n", shown(entry)), notes: note.into_iter().collect() })
    }

    /// Sends the blocks so far. With `follow`, it goes on until the run ends or the client leaves.
    async fn send_blocks(&self, client: &mut Connection, mut follow: bool) -> io::Result<()> {
        let (mut blocks, mut sent) = (self.blocks.clone(), 0);
        loop {
            let last = blocks.borrow_and_update().last_number();
            while sent < last {
                let Some(record) = blocks.borrow().after(sent).cloned() else { break };
                sent = record.number;
                let (lease_manager, manager, proxies) =
                    (Arc::clone(&self.lease_manager), Arc::clone(&self.manager), Arc::clone(&self.proxies));
                // Advice can be slow under guardrails, and this thread answers lookups.
                let describe = move || block_text::describe(&record, &lease_manager, &manager, &proxies);
                client.send(&Reply::Block(tokio::task::spawn_blocking(describe).await?)).await?;
            }
            if !follow {
                return Ok(());
            }
            tokio::select! {
                changed = blocks.changed() => follow = changed.is_ok(),
                () = self.until_the_run_ends() => follow = false,
                _ = client.receive::<Request>() => return Err(io::ErrorKind::ConnectionAborted.into()),
            }
        }
    }
}

fn shown(entry: &str) -> String {
    egress_policy::printable(entry.trim())
}

fn failure(verb: &'static str, entry: &str) -> impl FnOnce(UpdateError) -> String {
    move |error| format!("cannot {verb} `{}`: {error}", shown(entry))
}
