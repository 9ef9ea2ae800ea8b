//! The command line, and the exit codes.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::process::ExitCode;
use std::time::Duration;

use clap::{Arg, CommandFactory, FromArgMatches, Parser, Subcommand};
use egress_authority::roots::EXTRA_ROOTS_VARIABLE;
use egress_policy::{did_you_mean, printable};
use tracing::level_filters::LevelFilter;

use crate::audit::Sink;
use crate::errors::Fatal;
use crate::run::{self, Options};
use crate::settings::lenient::{self, Reading};
use crate::settings::{Settings, TOKEN_VARIABLE, VARIABLE_PREFIX};
use crate::vault::Vault;
use crate::{firewall, gate, host, probe, start};

/// Holds this network namespace to an egress policy, with a DNS proxy and nftables
#[derive(Parser)]
#[command(
    name = "egress-sidecar",
    version,
    after_help = "\
Example, in a container or pod that has NET_ADMIN:
  egress-sidecar --rules '[\"pypi.org\", \"files.pythonhosted.org\"]'

Example, on any Linux machine:
  egress-sidecar run --allow @pypi -- pip download requests

Exit codes: 0 stopped by a signal, 1 cannot enforce, 2 bad policy or usage"
)]
struct Cli {
    #[command(flatten)]
    settings: Settings,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Exit 0 if the sidecar in this namespace is healthy, else 1
    #[command(after_help = "Example:\n  egress-sidecar health --http-addr :18080")]
    Health,
    /// Remove the rules that a stopped sidecar left, which opens the namespace
    #[command(after_help = "Example:\n  egress-sidecar cleanup")]
    Cleanup,
    /// Make the authority in --ca-dir unless it is there, write the files of --trust-dir, and exit
    #[command(after_help = "Example:\n  egress-sidecar authority --ca-dir ca --trust-dir trust")]
    Authority,
    /// Try lookups and connections, print a line for each, and exit 1 if one is not as expected
    #[command(after_help = "Example:\n  egress-sidecar probe --open pypi.org:443 --closed 203.0.113.66:443")]
    Probe(Box<probe::Tries>),
    /// Wait until this pod's NetworkPolicy is seen to be enforced, as its first init container
    #[command(after_help = "Example:\n  egress-sidecar gate --canary 10.43.0.1:443")]
    Gate(gate::Options),
    /// Run one command under a policy, with no root, no Docker and no proxy variables
    #[command(after_help = "\
Example:
  egress-sidecar run --allow @pypi -- pip download requests

The policy is read once, and with none all is denied. There is an audit log only with --audit-log.
Exit codes: the command's own, 125 this program failed, 126 the command cannot be run, 127 it was not found")]
    Run(Options),
}

/// Runs the program with the process's arguments and variables.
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
        Some(Command::Probe(tries)) => probe::run(&tries).map_err(|failure| Fatal::CannotEnforce(failure.to_string())),
        Some(Command::Gate(options)) => gate::run(&cli.settings, &options),
        Some(Command::Run(options)) => {
            log_beside_a_command(&cli.settings, &warnings);
            return run::run(cli.settings, &options);
        }
        None => serve(&cli.settings, &warnings),
    };
    let Err(fatal) = outcome else { return ExitCode::SUCCESS };
    let _ = writeln!(io::stderr(), "error: {fatal}");
    ExitCode::from(if matches!(fatal, Fatal::BadInput(_)) { 2 } else { 1 })
}

/// `run` takes some of the settings as flags of its own, and leaves the exit code 2 to its command.
fn parse(mut command: clap::Command) -> Result<Cli, ExitCode> {
    let glance = command.clone().ignore_errors(true).disable_help_flag(true).try_get_matches();
    let is_run = glance.is_ok_and(|matches| matches.subcommand_name() == Some("run"));
    if is_run {
        command = command.mut_args(run::adopt);
    }
    command.try_get_matches().and_then(|matches| Cli::from_arg_matches(&matches)).map_err(|error| {
        if !is_run || !error.use_stderr() {
            error.exit();
        }
        let _ = error.print();
        ExitCode::from(run::FAILURE)
    })
}

/// Standard error is the command's too, so the default level leaves out all but warnings. No thread may start yet.
fn log_beside_a_command(settings: &Settings, warnings: &[String]) {
    let level = if settings.log_level == LevelFilter::INFO { LevelFilter::WARN } else { settings.log_level };
    tracing_subscriber::fmt().with_max_level(level).with_target(false).without_time().with_writer(io::stderr).init();
    warn_of_unknown_variables();
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
}

/// Where a flag's variable needs mending, the mended value takes the place of the flag's default.
fn read_leniently(flag: Arg, warnings: &mut Vec<String>) -> Arg {
    let Some(name) = flag.get_env().and_then(|name| name.to_str()).map(str::to_owned) else { return flag };
    let Ok(written) = std::env::var(&name) else { return flag };
    let value = match lenient::read(&name, &written) {
        Reading::AsWritten => return flag,
        Reading::Spells(value) if value == written && !value.is_empty() => return flag,
        Reading::Spells(value) => Some(value).filter(|value| !value.is_empty()),
        Reading::Replaced(value) => {
            let used = value.as_deref().map_or("the default".to_owned(), printable);
            warnings.push(format!("{name}={} cannot be used as it stands; using {used}", printable(&written)));
            value
        }
    };
    match value {
        Some(value) => flag.env(None).default_value(&*value.leak()),
        None => flag.env(None),
    }
}

fn serve(settings: &Settings, warnings: &[String]) -> Result<(), Fatal> {
    let diagnostics = Sink::new(io::stderr()).map_err(Fatal::cannot_start)?;
    let writer = diagnostics.clone();
    tracing_subscriber::fmt()
        .with_max_level(settings.log_level)
        .with_target(false)
        .with_writer(move || writer.clone())
        .init();
    warn_of_unknown_variables();
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    let outcome = start::serve(settings);
    diagnostics.settle();
    outcome
}

fn warn_of_unknown_variables() {
    let command = Cli::command();
    let of_flags = command.get_arguments().filter_map(|flag| flag.get_env()?.to_str());
    let variables = of_flags.chain([TOKEN_VARIABLE, EXTRA_ROOTS_VARIABLE]);
    let known: Vec<&str> = variables.filter_map(|name| name.strip_prefix(VARIABLE_PREFIX)).collect();
    for name in std::env::vars_os().filter_map(|(name, _)| name.into_string().ok()) {
        if let Some(rest) = name.strip_prefix(VARIABLE_PREFIX).filter(|rest| !known.contains(rest)) {
            let hint = did_you_mean(rest, &known).map_or("--help lists those that are".to_owned(), |near| {
                format!("did you mean {VARIABLE_PREFIX}{near}?")
            });
            tracing::warn!("{} is not implemented and has no effect; {hint}", printable(&name));
        }
    }
}

fn health(mut api: SocketAddr) -> io::Result<()> {
    const PATIENCE: Duration = Duration::from_secs(2);
    if api.ip().is_unspecified() {
        api.set_ip(Ipv4Addr::LOCALHOST.into());
    }
    let (mut stream, mut response) = (TcpStream::connect_timeout(&api, PATIENCE)?, String::new());
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.write_all(b"GET /healthz HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n")?;
    stream.take(4096).read_to_string(&mut response)?;
    match response.starts_with("HTTP/1.1 200 ") {
        true => Ok(()),
        false => Err(io::Error::other(printable(response.lines().last().unwrap_or("no response")))),
    }
}

fn authority(settings: &Settings) -> Result<(), Fatal> {
    if settings.ca_dir.is_none() {
        return Err(Fatal::BadInput("give --ca-dir, the folder that is to hold the authority".to_owned()));
    }
    let mut vault = Vault::of(settings)?;
    vault.must_find_authority = false;
    vault.prepare().map_err(Fatal::BadInput)
}

fn cleanup() -> Result<(), Fatal> {
    host::raise_net_admin().map_err(Fatal::CannotEnforce)?;
    firewall::remove()
        .map_err(|error| Fatal::CannotEnforce(format!("cannot remove the table `inet {}`: {error}", firewall::TABLE)))
}
