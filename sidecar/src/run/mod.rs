//! Implements `egress-sidecar run`, which runs one command in namespaces that have no network interface but loopback.
//!
//! This process stays in the host's network, and serves the command's DNS queries and TCP connections. A run has four
//! phases, each in a folder. A phase imports only from earlier phases.
//!
//! 1. [`prepare`] reads and checks all input on the host, before anything is forked.
//! 2. [`isolate`] forks the child that creates the namespaces and later becomes the command.
//! 3. [`serve`] serves the listening sockets of the namespace and `ctl`, and forwards signals, until the command ends.
//! 4. [`finish`] delivers what the command wrote last, and prints what was blocked.

mod advice;
mod exit_code;
mod finish;
mod isolate;
mod options;
mod prepare;
mod serve;
mod sys;

use std::io::{self, Write};
use std::process::ExitCode;

use tokio::runtime::Builder;
use tokio::task::LocalSet;

use crate::errors::Fatal;
use crate::settings::{Mode, Settings};
use crate::startup;
use finish::Summary;
use isolate::Namespaces;
use prepare::Prepared;
use serve::{Ending, Services, Session, Signals};

pub use exit_code::FAILURE;
pub use options::{Options, adapt_flag};

/// Runs the command and returns its exit code. The process must have only one thread, because this function forks.
pub fn run(mut settings: Settings, options: &Options) -> ExitCode {
    // A run has no firewall to maintain, no API and no deny webhook.
    (settings.mode, settings.mitmproxy_transparent, settings.deny_webhook) = (Mode::Proxy, false, None);
    settings.sandbox_id = options.session_name().to_string();
    match run_phases(&mut settings, options) {
        Ok(ending) => ending.pass_on(),
        Err(fatal) => {
            let _ = writeln!(io::stderr(), "error: {fatal}");
            ExitCode::from(FAILURE)
        }
    }
}

fn run_phases(settings: &mut Settings, options: &Options) -> Result<Ending, Fatal> {
    options.check()?;
    isolate::check_standard_streams()?;
    let Prepared { for_services, for_command, proxies, sets, trust_folder: _trust_folder } =
        prepare::prepare(settings, options)?;

    let signals = Signals::block().map_err(Fatal::cannot_start)?;
    let Namespaces { command, channel, broker } = isolate::create(options, for_command, signals.mask_before())?;
    let (_broker_process, broker) = broker.unzip();
    let mut watch = signals.watch(command);

    let runtime = Builder::new_current_thread().enable_all().build().map_err(Fatal::cannot_start)?;
    let threads = startup::proxy_threads::spawn(settings).map_err(Fatal::cannot_start)?;
    let outcome = LocalSet::new().block_on(&runtime, async {
        let mut services = Services::start(settings, for_services, &channel, broker, &threads)?;
        let session = Session::start(options, &services, proxies.clone())?;
        let summary = Summary::observing(&services.components, options, proxies, sets)?;
        isolate::start_command(&channel)?;
        let ending = services.serve_until_command_ends(&mut watch).await;
        let ending = finish::finish(settings, options, services, &watch, &summary, ending).await;
        if let Some(session) = session {
            session.close().await;
        }
        ending
    });
    // Dropping the watch kills the command if it is still running.
    drop(watch);
    runtime.shutdown_background();
    outcome
}
