//! Parses the command line, starts the chosen subcommand, and turns its result into an exit code.

mod subcommands;
mod variables;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use tracing::level_filters::LevelFilter;

use crate::audit::Sink;
use crate::errors::Fatal;
use crate::run::{self, Options};
use crate::settings::Settings;
use crate::{ctl_command, gate_command, probe_command, startup};
use subcommands::{authority, cleanup, health};
use variables::{read_leniently, warn_of_unknown_variables};

/// Enforce an egress policy on this network namespace, with a filtering DNS server, nftables and a proxy
#[derive(Parser)]
#[command(
    name = "egress-sidecar",
    version,
    after_help = "\
Example, in a container or pod that has the NET_ADMIN capability:\n  \
egress-sidecar --rules '[\"pypi.org\", \"files.pythonhosted.org\"]'\n\n\
Example, on any Linux machine:\n  \
egress-sidecar run --allow @pypi -- pip download requests\n\n\
Two environment variables have no flag. OPENSANDBOX_EGRESS_TOKEN is the API token. OPENSANDBOX_EGRESS_EXTRA_ROOTS \
contains additional root certificates as PEM text, which are added to the trust files and used to verify servers. \
An empty variable counts as unset.\n\n\
Exit codes: 0 stopped by a signal, 1 cannot enforce the policy, 2 invalid policy or usage"
)]
struct Cli {
    #[command(flatten)]
    settings: Settings,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Query /healthz of the sidecar in this network namespace; exit 0 if it is healthy, and 1 if it is not
    #[command(after_help = "Example:\n  egress-sidecar health --http-addr :18080")]
    Health,
    /// Remove the firewall rules that a stopped sidecar left behind, which allows all traffic again. A running sidecar
    /// restores them. Exits 1 if it fails
    #[command(after_help = "Example:\n  egress-sidecar cleanup")]
    Cleanup,
    /// Create the CA in --ca-dir unless it exists, write the trust files to --trust-dir, and exit. Exits 2 if it fails
    #[command(after_help = "Example:\n  egress-sidecar authority --ca-dir ca --trust-dir trust")]
    Authority,
    /// Test DNS lookups and TCP connections, print a line for each, and exit 1 if any result is not the expected one
    #[command(after_help = "Example:\n  egress-sidecar probe --open pypi.org:443 --closed 203.0.113.66:443")]
    Probe(Box<probe_command::Checks>),
    /// Wait until the CNI enforces this pod's NetworkPolicy. This is the start gate, which runs as a pod's first
    /// init container. Exits 1 if it is stopped or --fail-after expires
    #[command(after_help = "Example:\n  egress-sidecar gate --canary 10.43.0.1:443")]
    Gate(gate_command::Options),
    /// Run one command under an egress policy, without root, Docker or proxy variables
    #[command(after_help = "\
Example:\n  \
egress-sidecar run --allow @pypi -- pip download requests\n\n\
The policy is read once, at the start, and `egress-sidecar ctl` can change it afterwards. Without a policy or --allow, everything is denied. An audit log is written only \
with --audit-log.\n\n\
Exit codes: the command's own, 123 --fail-on-block saw a block, 125 egress-sidecar failed, 126 the command cannot be executed, 127 it was not found")]
    Run(Options),
    /// See what a running `egress-sidecar run` blocks, and allow or deny destinations without restarting it
    #[command(after_help = "\
Example:\n  \
egress-sidecar ctl allow github.com:443 --for 10m\n\n\
Only the user who started a run can control it, and only from outside every run.\n\n\
Exit codes: 0 success, 1 the run was not found or refused the change, 2 invalid usage")]
    Ctl(ctl_command::Options),
}

/// Runs the program with the arguments and environment variables of this process.
pub fn run() -> ExitCode {
    let mut warnings = Vec::new();
    let command = Cli::command().mut_args(|flag| read_leniently(flag, &mut warnings));
    let cli = match parse(command) {
        Ok(cli) => cli,
        Err(code) => return code,
    };
    let outcome = match cli.command {
        Some(Command::Health) => {
            health(cli.settings.http_addr).map_err(|error| Fatal::CannotEnforce(format!("not healthy: {error}")))
        }
        Some(Command::Authority) => authority(&cli.settings),
        Some(Command::Cleanup) => cleanup(),
        Some(Command::Probe(checks)) => {
            probe_command::run(&checks).map_err(|failure| Fatal::CannotEnforce(failure.to_string()))
        }
        Some(Command::Gate(options)) => gate_command::run(&cli.settings, &options),
        Some(Command::Run(options)) => {
            start_logging_for_run(&cli.settings, &warnings);
            return run::run(cli.settings, &options);
        }
        Some(Command::Ctl(options)) => ctl_command::run(options),
        None => serve(&cli.settings, &warnings),
    };
    let Err(fatal) = outcome else { return ExitCode::SUCCESS };
    let _ = writeln!(io::stderr(), "error: {fatal}");
    ExitCode::from(if matches!(fatal, Fatal::BadInput(_)) { 2 } else { 1 })
}

/// Parses the arguments. `run` needs special handling: it accepts some of the settings as its own flags, and a usage
/// error must exit 125, because the exit code 2 belongs to its command.
fn parse(mut command: clap::Command) -> Result<Cli, ExitCode> {
    let first_pass = command.clone().ignore_errors(true).disable_help_flag(true).try_get_matches();
    let is_run = first_pass.is_ok_and(|matches| matches.subcommand_name() == Some("run"));
    if is_run {
        command = command.mut_args(run::adapt_flag);
    }
    command.try_get_matches().and_then(|matches| Cli::from_arg_matches(&matches)).map_err(|error| {
        if !is_run || !error.use_stderr() {
            error.exit();
        }
        let _ = error.print();
        ExitCode::from(run::FAILURE)
    })
}

/// Sets up logging for `run`. The command shares standard error, so the default level shows only warnings. Logging must
/// not start a thread, because `run` has yet to fork.
fn start_logging_for_run(settings: &Settings, warnings: &[String]) {
    let level = if settings.log_level == LevelFilter::INFO { LevelFilter::WARN } else { settings.log_level };
    tracing_subscriber::fmt().with_max_level(level).with_target(false).without_time().with_writer(io::stderr).init();
    warn_of_unknown_variables(&Cli::command());
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
}

fn serve(settings: &Settings, warnings: &[String]) -> Result<(), Fatal> {
    let diagnostics = Sink::new(io::stderr()).map_err(Fatal::cannot_start)?;
    let writer = diagnostics.clone();
    tracing_subscriber::fmt()
        .with_max_level(settings.log_level)
        .with_target(false)
        .with_writer(move || writer.clone())
        .init();
    warn_of_unknown_variables(&Cli::command());
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    let outcome = startup::serve(settings);
    diagnostics.wait_until_written();
    outcome
}
