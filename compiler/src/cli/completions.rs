//! Implements `completions`, which prints a shell completion script.

use super::outcome::Outcome;

/// Print a shell completion script
#[derive(clap::Args)]
#[command(after_help = "Example:\n  source <(egress-compile completions bash)")]
pub(super) struct Arguments {
    /// The shell to print the script for
    shell: clap_complete::Shell,
}

pub(super) fn run(arguments: &Arguments, mut program: clap::Command) -> Outcome {
    let mut script = Vec::new();
    clap_complete::generate(arguments.shell, &mut program, "egress-compile", &mut script);
    // For bash, clap_complete 4.6 encodes the hyphen in the program's name in two different ways, so no subcommand
    // would complete.
    String::from_utf8_lossy(&script).replace("egress__subcmd__compile", "egress__compile").into()
}
