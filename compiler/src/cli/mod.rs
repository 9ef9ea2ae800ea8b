//! Implements the command line: one module for each command, and the conventions for output and exit codes that they
//! share.

mod admission;
mod audit;
mod ca;
mod check;
mod claim;
mod compile;
mod completions;
mod compose;
mod convert;
mod diff;
mod discover;
mod explain;
mod inject;
mod krm;
mod learn;
mod logs;
mod options;
mod outcome;
mod report;
mod schema;
mod sets;
mod shim;
mod status;
mod tiers;
mod verify;
mod why;

use std::ffi::OsString;
use std::io::{self, Write};
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use egress_policy::{Code, Diagnostic, Diagnostics};

use self::outcome::wants_colour;

/// Compile egress policies to Kubernetes NetworkPolicies and the configuration of the sidecar or gateway
///
/// Without a command, prints the manifests for each POLICY. Standard output contains only data, and the same input
/// always gives the same bytes. Colour is used only on a terminal, and never if NO_COLOR is set.
#[derive(Parser)]
#[command(name = "egress-compile", version, args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
#[command(arg_required_else_help = true, after_help = compile::EXAMPLES)]
struct Cli {
    #[command(flatten)]
    compile: compile::Arguments,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    Inject(inject::Arguments),
    Admission(admission::Arguments),
    Ca(ca::Arguments),
    Krm(krm::Arguments),
    Discover(discover::Arguments),
    Audit(audit::Arguments),
    Status(status::Arguments),
    Why(why::Arguments),
    Claim(claim::ClaimArguments),
    Grant(claim::GrantArguments),
    Release(claim::ReleaseArguments),
    Verify(verify::Arguments),
    Tiers(tiers::Arguments),
    Compose(compose::Arguments),
    Shim(shim::Arguments),
    Check(check::Arguments),
    Explain(explain::Arguments),
    Diff(diff::Arguments),
    Learn(learn::Arguments),
    Report(report::Arguments),
    Convert(convert::Arguments),
    Sets(sets::Arguments),
    Schema(schema::Arguments),
    Completions(completions::Arguments),
}

/// Runs the program with these arguments. The first one is the program's name.
pub fn run(arguments: impl IntoIterator<Item = OsString>) -> ExitCode {
    let mut arguments: Vec<OsString> = arguments.into_iter().collect();
    let kustomize = krm::Arguments::detect(&arguments);
    if kustomize.is_some() {
        arguments.splice(1.., ["krm".into()]);
    }
    let mut cli = Cli::parse_from(subcommand_first(arguments));
    cli.command = kustomize.map(Command::Krm).or(cli.command);
    let mut diagnostics = Diagnostics::default();
    let outcome = diagnostics.unless_errors(|diagnostics| match &cli.command {
        None => compile::run(&cli.compile, diagnostics),
        Some(Command::Inject(arguments)) => inject::run(arguments, diagnostics),
        Some(Command::Admission(arguments)) => admission::run(arguments, diagnostics),
        Some(Command::Ca(arguments)) => ca::run(arguments, diagnostics),
        Some(Command::Krm(arguments)) => krm::run(arguments, diagnostics),
        Some(Command::Discover(arguments)) => discover::run(arguments, diagnostics),
        Some(Command::Audit(arguments)) => audit::run(arguments, diagnostics),
        Some(Command::Status(arguments)) => status::run(arguments, diagnostics),
        Some(Command::Why(arguments)) => why::run(arguments, diagnostics),
        Some(Command::Claim(arguments)) => claim::claim(arguments, diagnostics),
        Some(Command::Grant(arguments)) => claim::grant(arguments, diagnostics),
        Some(Command::Release(arguments)) => claim::release(arguments, diagnostics),
        Some(Command::Verify(arguments)) => verify::run(arguments, diagnostics),
        Some(Command::Tiers(arguments)) => tiers::run(arguments, diagnostics),
        Some(Command::Compose(arguments)) => compose::run(arguments, diagnostics),
        Some(Command::Shim(arguments)) => shim::run(arguments, diagnostics),
        Some(Command::Check(arguments)) => check::run(arguments, diagnostics),
        Some(Command::Explain(arguments)) => explain::run(arguments, diagnostics),
        Some(Command::Diff(arguments)) => diff::run(arguments, diagnostics),
        Some(Command::Learn(arguments)) => learn::run(arguments, diagnostics),
        Some(Command::Report(arguments)) => report::run(arguments, diagnostics),
        Some(Command::Convert(arguments)) => convert::run(arguments, diagnostics),
        Some(Command::Sets(arguments)) => sets::run(arguments, diagnostics),
        Some(Command::Schema(_)) => Some(schema::run()),
        Some(Command::Completions(arguments)) => Some(completions::run(arguments, Cli::command())),
    });
    let outcome = outcome.and_then(|outcome| diagnostics.take(print(&outcome.data)).map(|()| outcome));
    let remarks = outcome.as_ref().map_or("", |outcome| &outcome.remarks);
    let _ = write!(io::stderr(), "{}{remarks}", diagnostics.render(wants_colour(&io::stderr())));
    outcome.map_or(ExitCode::from(2), |outcome| u8::from(outcome.finding).into())
}

fn print(data: &str) -> Result<(), Diagnostic> {
    match io::stdout().write_all(data.as_bytes()).and_then(|()| io::stdout().flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Diagnostic::error(Code::Io, format!("cannot write the output: {error}")))
        }
        _ => Ok(()),
    }
}

/// Lets flags come before a subcommand, as kubectl does. Otherwise clap would take the subcommand for a file.
fn subcommand_first(mut arguments: Vec<OsString>) -> Vec<OsString> {
    let command = Cli::command();
    let takes_value = |flag: &str| {
        let is_this_flag = |known: &clap::Arg| {
            known.get_long().is_some_and(|long| flag == format!("--{long}"))
                || known.get_short().is_some_and(|short| flag == format!("-{short}"))
        };
        command.get_arguments().any(|known| is_this_flag(known) && known.get_action().takes_values())
    };
    let mut position = 1;
    while let Some(word) = arguments.get(position).and_then(|word| word.to_str()) {
        if word.starts_with('-') && !matches!(word, "-" | "--") {
            position += 1 + usize::from(takes_value(word));
            continue;
        }
        if command.find_subcommand(word).is_some() {
            let subcommand = arguments.remove(position);
            arguments.insert(1, subcommand);
        }
        break;
    }
    arguments
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reordered(line: &str) -> String {
        subcommand_first(line.split(' ').map(OsString::from).collect()).join(" ".as_ref()).into_string().unwrap()
    }

    #[test]
    fn a_subcommand_moves_before_the_flags_but_a_flags_value_or_a_later_file_does_not() {
        assert_eq!(reordered("x -n ci --check tiers"), "x tiers -n ci --check");
        assert_eq!(reordered("x --name check a.yaml"), "x --name check a.yaml");
        assert_eq!(reordered("x a.yaml diff"), "x a.yaml diff");
    }

    #[test]
    fn every_command_and_argument_has_help() {
        let root = Cli::command();
        for command in root.get_subcommands().chain([&root]) {
            assert!(command.get_about().is_some(), "{command}");
            for argument in command.get_arguments() {
                assert!(argument.get_help().is_some(), "{command} {}", argument.get_id());
            }
        }
    }
}
