//! Implements `egress-sidecar gate`, the init container that delays a workload until its NetworkPolicy is seen to be
//! enforced.

use std::cell::Cell;
use std::fs::OpenOptions;
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use egress_policy::{Canary, DomainName};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;

use crate::canary::{Prober, Target, WaitReason};
use crate::decision::LookupFilter;
use crate::dialer::Dialer;
use crate::errors::Fatal;
use crate::protocol::announcement;
use crate::resolver::{Upstream, UpstreamSockets};
use crate::settings::Settings;
use crate::startup::resolvers;
use crate::system::ResolvConf;

/// With `--fail-after`, the gate concludes that the CNI enforces nothing once the canary has been reachable for this
/// long.
const MAX_UNENFORCED_TIME: Duration = Duration::from_secs(20);

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("target").required(true))]
pub struct Options {
    /// The address of a gateway's explicit proxy. Wait until it answers, and connections to its canary are blocked
    #[arg(long, value_name = "HOST:PORT", group = "target")]
    gateway: Option<Canary>,
    /// A server that the policy does not allow. Wait until connections to it are blocked while cluster DNS answers
    #[arg(long, value_name = "HOST:PORT", group = "target")]
    canary: Option<Canary>,
    /// With --gateway, the UID of this pod. Tell it to the gateway, and also wait until every ready replica enforces this
    /// pod's claim
    #[arg(long, value_name = "UID", conflicts_with = "canary", value_parser = uid)]
    pod_uid: Option<String>,
    /// With --canary, the domain name to look up in order to check that the cluster's DNS answers
    #[arg(long, value_name = "NAME", default_value = "kubernetes.default.svc.cluster.local")]
    lookup: DomainName,
    /// Exit 1 after this many seconds, or once the canary has been reachable for 20 seconds [default: wait forever]
    #[arg(long, value_name = "SECONDS")]
    fail_after: Option<u32>,
    /// Write the reason for waiting to this file, if the file exists
    #[arg(long, value_name = "FILE", default_value = "/dev/termination-log")]
    termination_log: PathBuf,
}

fn uid(text: &str) -> Result<String, &'static str> {
    announcement::is_uid(text).then(|| text.to_owned()).ok_or("expected the pod's metadata.uid")
}

/// Returns `Ok` only after the canary has been seen to be blocked, and with `--pod-uid` the gateway knows the pod.
pub fn run(settings: &Settings, options: &Options) -> Result<(), Fatal> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(Fatal::cannot_start)?;
    tokio::task::LocalSet::new().block_on(&runtime, wait(settings, options))
}

async fn wait(settings: &Settings, options: &Options) -> Result<(), Fatal> {
    let (target, subject) = match (options.gateway.clone(), options.canary.clone()) {
        (Some(gateway), _) => (Target::Gateway(gateway.clone()), format!("the canary of the gateway {gateway}")),
        (None, Some(canary)) => (
            Target::Server { canary: canary.clone(), lookup: options.lookup.to_string() },
            format!("the canary {canary}"),
        ),
        (None, None) => return Err(Fatal::BadInput("give --gateway or --canary".to_owned())),
    };
    let mut terminate = signal(SignalKind::terminate()).map_err(Fatal::cannot_start)?;
    let (prober, start) = (prober(settings).map_err(Fatal::cannot_start)?, Instant::now());
    let reason = watch::Sender::new(None);
    let report = |goal: &str, waiting: WaitReason| {
        if reason.borrow().as_ref() != Some(&waiting) {
            options.report_progress(&format!("waiting for {goal}: {waiting}"));
            reason.send_replace(Some(waiting));
        }
    };
    let reached =
        |what: &str| options.report_progress(&format!("{what}, after {:.2} s", start.elapsed().as_secs_f32()));
    let is_blocked = Cell::new(false);
    let open = async {
        let goal = format!("the NetworkPolicy to block {subject}");
        options.report_progress(&format!("waiting for {goal}"));
        prober.until_blocked(&target, |waiting| report(&goal, waiting)).await;
        reached(&format!("the NetworkPolicy blocks {subject}"));
        if let Some((gateway, uid)) = options.gateway.as_ref().zip(options.pod_uid.as_deref()) {
            is_blocked.set(true);
            reason.send_replace(None);
            let goal = "every ready replica of the gateway to know this pod";
            prober.until_known(gateway, uid, |waiting| report(goal, waiting)).await;
            reached("every ready replica of the gateway knows this pod");
        }
    };
    let how_it_ended = tokio::select! {
        () = open => return Ok(()),
        () = until_failed(options.fail_after, reason.subscribe(), &is_blocked) => "gave up",
        _ = terminate.recv() => "was stopped",
    };
    let missing = if is_blocked.get() { "the gateway knew this pod" } else { "it saw the NetworkPolicy enforced" };
    Err(Fatal::CannotEnforce(format!("the start gate {how_it_ended} before {missing}")))
}

async fn until_failed(seconds: Option<u32>, mut reason: watch::Receiver<Option<WaitReason>>, is_blocked: &Cell<bool>) {
    let Some(seconds) = seconds else { return std::future::pending().await };
    let window = async {
        let _ = reason.wait_for(|reason| *reason == Some(WaitReason::Answers)).await;
        tokio::time::sleep(MAX_UNENFORCED_TIME).await;
        if is_blocked.get() {
            std::future::pending::<()>().await;
        }
    };
    let _ = tokio::time::timeout(Duration::from_secs(seconds.into()), window).await;
}

fn prober(settings: &Settings) -> io::Result<Prober> {
    let resolv_conf = ResolvConf::read();
    let servers = resolvers::upstream_config(resolv_conf.servers.clone(), settings, &resolv_conf);
    let (sockets, dialer) =
        (UpstreamSockets::open(&servers.addresses)?, Arc::new(Dialer::new(None, Vec::new(), Vec::new(), None)));
    let upstream = Arc::new(Upstream::new(servers, sockets, Arc::clone(&dialer), Arc::default()));
    Ok(Prober { upstream, dialer, lookup_filter: Arc::new(LookupFilter::new(resolv_conf.search, &[])) })
}

impl Options {
    /// Prints a line, and also writes it to the file that Kubernetes shows as the container's termination message.
    fn report_progress(&self, line: &str) {
        let _ = writeln!(io::stderr(), "{line}");
        if let Ok(mut file) = OpenOptions::new().write(true).truncate(true).open(&self.termination_log) {
            let _ = file.write_all(line.as_bytes());
        }
    }
}
