//! Formats and prints what `ctl` shows. The command of a run chooses some of this text, so all of it is escaped.

use std::io::{self, Write};

use egress_policy::printable;

use super::client::Run;
use crate::session::Block;

pub fn print(text: &str) -> Result<(), String> {
    print_if_read(text).map(drop)
}

/// Returns false if the reader has left, as `head` does. That is no error.
pub fn print_if_read(text: &str) -> Result<bool, String> {
    let mut output = io::stdout();
    match output.write_all(text.as_bytes()).and_then(|()| output.flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(format!("cannot print: {error}")),
        outcome => Ok(outcome.is_ok()),
    }
}

/// Returns the table of `ctl list`, which is empty if there is no run.
pub fn table(runs: &[Run]) -> String {
    let Some(width) = runs.iter().map(|(name, _)| name.to_string().len().max("SESSION".len())).max() else {
        return String::new();
    };
    let row = |(name, info): &Run| match info {
        Some(info) => format!("{name:width$}  {:<7}  {}\n", info.pid, printable(&info.command)),
        None => format!("{name:width$}  {:<7}  (not answering; it may be stopped)\n", "-"),
    };
    format!("{:width$}  PID      COMMAND\n", "SESSION") + &runs.iter().map(row).collect::<String>()
}

pub fn line(Block { time, is_audited, destination, advice, entry: _ }: &Block) -> String {
    let verdict = if *is_audited { "would block" } else { "blocked" };
    printable(&format!("{time}  {verdict}  {destination}  {advice}"))
}
