//! `completions`: a completion script for a shell.

use clap::CommandFactory;

use super::{Cli, Outcome};

/// Print a completion script for a shell
#[derive(clap::Args)]
#[command(after_help = "Example:\n  source <(egress-compile completions bash)")]
pub(super) struct Arguments {
    /// The shell to complete in
    shell: clap_complete::Shell,
}

pub(super) fn run(arguments: &Arguments) -> Outcome {
    let mut script = Vec::new();
    clap_complete::generate(arguments.shell, &mut Cli::command(), "egress-compile", &mut script);
    // For bash, clap_complete 4.6 spells the hyphen of the program's name in two ways, so no subcommand would complete.
    String::from_utf8_lossy(&script).replace("egress__subcmd__compile", "egress__compile").into()
}
