//! Lists the pods that a selector matches, follows their changes, and starts again after any failure.
//!
//! A quiet watch looks the same as a dead connection, and the API server promises no bookmarks. So each watch is asked
//! to end after a few seconds. It is followed by a read that the server must confirm with etcd, because a server that
//! has lost etcd still serves watches from its cache.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use egress_policy::{CompiledPolicy, Labels};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use tokio::time::{sleep, sleep_until, timeout};

use super::api_server::{ApiServer, Connection, Error, MAX_MESSAGE, next_data, read_whole};
use super::objects::{Event, Page, PodObject};
use crate::decision::ActivePolicy;
use crate::dialer::Dialer;
use crate::resolver::HostResolver;

const WATCH_TIME: Duration = Duration::from_secs(5);
/// The server has this long to accept a connection, to answer a small request, and to end a watch whose time is up.
const REPLY_TIMEOUT: Duration = Duration::from_secs(5);
const PAGE_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_PAGE_PODS: usize = 256;
/// The pause before a new attempt doubles from the first of these to the second.
const MIN_PAUSE: Duration = Duration::from_millis(200);
const MAX_PAUSE: Duration = Duration::from_secs(5);
/// This list is empty, because no pod can have the name `-`. It has no `resourceVersion`, and so is a consistent read.
const PROBE: &str = "fieldSelector=metadata.name%3D-&limit=1";

pub enum Change {
    ListBegins,
    Put(PodObject),
    Removed(PodObject),
    /// Every pod that existed at this time has been put since the list began.
    ListEnded(Instant),
    /// The changes up to this time have been delivered.
    Confirmed(Instant),
    /// Changes are being missed, until the next list has ended.
    Broken(Error),
}

#[derive(Clone, Copy)]
pub struct Watcher<'a> {
    pub api_server: &'a ApiServer,
    pub host_resolver: &'a HostResolver,
    pub dialer: &'a Dialer,
}

impl Watcher<'_> {
    /// Runs forever, and starts again whenever a new policy has other labels.
    pub async fn follow(
        self,
        mut policy: ActivePolicy,
        labels_of: impl Fn(&CompiledPolicy) -> Labels,
        mut apply: impl FnMut(Change),
    ) {
        loop {
            let labels = labels_of(policy.get().evaluator.compiled());
            let selector = selector(&labels);
            let changed = async { while labels_of(policy.next().await.evaluator.compiled()) == labels {} };
            tokio::select! {
                () = self.keep_watching(&selector, &mut apply) => {}
                () = changed => {}
            }
        }
    }

    /// Every attempt starts with a list. Continuing the old watch would be cheaper, but nothing would say when it had
    /// caught up, and until then a claim could be enforced that has been withdrawn.
    async fn keep_watching(self, selector: &str, apply: &mut impl FnMut(Change)) {
        let (mut pause, mut page_pods) = (MIN_PAUSE, MAX_PAGE_PODS);
        loop {
            let mut apply_and_reset = |change| {
                if matches!(change, Change::Confirmed(_)) {
                    pause = MIN_PAUSE;
                }
                apply(change);
            };
            match self.list_and_watch(selector, &mut page_pods, &mut apply_and_reset).await {
                Err(Error::Gone) => tracing::debug!("listing the pods again: {}", Error::Gone),
                Err(error) => apply(Change::Broken(error)),
            }
            sleep(pause.mul_f32(rand::random_range(0.5..1.0))).await;
            pause = (pause * 2).min(MAX_PAUSE);
        }
    }

    async fn list_and_watch(
        self,
        selector: &str,
        page_pods: &mut usize,
        apply: &mut impl FnMut(Change),
    ) -> Result<Infallible, Error> {
        let mut connection = timeout(REPLY_TIMEOUT, self.api_server.connect(self.host_resolver, self.dialer)).await??;
        let mut version = list(&mut connection, selector, page_pods, apply).await?;
        loop {
            let start = Instant::now();
            timeout(WATCH_TIME + REPLY_TIMEOUT, watch(&mut connection, selector, &mut version, apply)).await??;
            let end = Instant::now();
            // The server ends a watch early when it shuts down, and when the client has fallen behind.
            if end < start + WATCH_TIME / 2 {
                sleep_until((start + MIN_PAUSE).into()).await;
                continue;
            }
            timeout(REPLY_TIMEOUT, async { read_whole(connection.get_pods(PROBE).await?).await }).await??;
            apply(Change::Confirmed(end));
        }
    }
}

fn encode(text: &str) -> impl std::fmt::Display {
    utf8_percent_encode(text, NON_ALPHANUMERIC)
}

fn selector(labels: &Labels) -> String {
    let terms: Vec<String> = labels.iter().map(|(key, value)| format!("{key}={value}")).collect();
    format!("labelSelector={}", encode(&terms.join(",")))
}

/// Lists the pods, and returns the version to watch from. A page that is too large is requested again with fewer pods.
/// `limit` is the size of a page. It outlasts a failure, so that the next attempt does not time out on the same page.
async fn list(
    connection: &mut Connection,
    selector: &str,
    limit: &mut usize,
    apply: &mut impl FnMut(Change),
) -> Result<String, Error> {
    let (start, mut next_page) = (Instant::now(), String::new());
    apply(Change::ListBegins);
    loop {
        let query = format!("{selector}&limit={limit}&continue={}", encode(&next_page));
        let page = timeout(PAGE_TIMEOUT, async { read_whole(connection.get_pods(&query).await?).await }).await;
        let body = match page.inspect_err(|_| *limit = limit.div_ceil(4))? {
            Err(Error::TooLarge) if *limit > 1 => {
                *limit = limit.div_ceil(4);
                continue;
            }
            body => body?,
        };
        if body.len() < MAX_MESSAGE / 4 {
            *limit = (*limit * 2).min(MAX_PAGE_PODS);
        }
        let Page { metadata, items } = serde_json::from_slice(&body)?;
        drop(body);
        items.into_iter().flatten().for_each(|pod| apply(Change::Put(pod)));
        if metadata.next_page.is_empty() {
            apply(Change::ListEnded(start));
            return Ok(metadata.resource_version);
        }
        next_page = metadata.next_page;
    }
}

/// Delivers the changes after `version` until the server ends the watch, and advances `version` with each.
async fn watch(
    connection: &mut Connection,
    selector: &str,
    version: &mut String,
    apply: &mut impl FnMut(Change),
) -> Result<(), Error> {
    let options = format!("watch=true&allowWatchBookmarks=true&timeoutSeconds={}", WATCH_TIME.as_secs());
    let query = format!("{selector}&{options}&resourceVersion={}", encode(version));
    let (mut body, mut line) = (connection.get_pods(&query).await?, Vec::new());
    while let Some(data) = next_data(&mut body).await? {
        for part in data.split_inclusive(|byte| *byte == b'\n') {
            if line.len() + part.len() > MAX_MESSAGE {
                return Err(Error::TooLarge);
            }
            line.extend_from_slice(part);
            if part.ends_with(b"\n") {
                *version = deliver(Event::read(&std::mem::take(&mut line))?, apply)?;
            }
        }
    }
    if line.is_empty() { Ok(()) } else { Err(Error::Incomplete) }
}

/// Returns the event's resource version.
fn deliver(event: Event, apply: &mut impl FnMut(Change)) -> Result<String, Error> {
    let (mut pod, change): (_, fn(_) -> _) = match event {
        Event::Changed(pod) => (pod, Change::Put),
        Event::Deleted(pod) => (pod, Change::Removed),
        Event::Bookmark(pod) => return Ok(pod.metadata.resource_version),
        Event::Error(failure) => return Err(failure.into()),
    };
    let version = std::mem::take(&mut pod.metadata.resource_version);
    apply(change(pod));
    Ok(version)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bookmark_only_advances_the_version_and_an_expired_version_ends_the_watch() {
        let outcome = |line: &str| deliver(Event::read(line.as_bytes()).unwrap(), &mut |_| panic!("a pod has changed"));
        assert_eq!(outcome(r#"{"type": "BOOKMARK", "object": {"metadata": {"resourceVersion": "7"}}}"#).unwrap(), "7");
        let error =
            |code| outcome(&format!(r#"{{"type": "ERROR", "object": {{"status": "Failure", "code": {code}}}}}"#));
        assert!(matches!([error(410), error(500)], [Err(Error::Gone), Err(Error::Refused(500, _))]));
    }
}
