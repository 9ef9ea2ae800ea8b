//! The `egress-compile` program.

fn main() -> std::process::ExitCode {
    egress_compile::cli::run(std::env::args_os())
}
