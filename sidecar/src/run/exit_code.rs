//! The exit codes that `run` chooses itself. They follow the conventions of shells, `env` and `timeout`.

/// Under `--fail-on-block`, the command succeeded and something was blocked.
pub const BLOCKED: u8 = 123;
/// This program failed, rather than the command.
pub const FAILURE: u8 = 125;
/// The command was found, but cannot be executed.
pub const CANNOT_RUN: u8 = 126;
pub const NOT_FOUND: u8 = 127;
/// For a command that a signal killed, the signal's number is added to this.
pub const KILLED: u8 = 128;
