//! The `egress-sidecar` program.

fn main() -> std::process::ExitCode {
    egress_sidecar::run()
}
