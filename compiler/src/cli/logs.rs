//! Opens the audit logs that the command line names, for `learn` and `report`.

use std::fs::File;
use std::io::{self, BufReader};
use std::path::{Path, PathBuf};

use egress_policy::{Code, Diagnostic, Diagnostics, printable};

use crate::review::audit_line::{self, AuditLine};

/// What the logs contained apart from audit lines.
#[derive(Default)]
pub(super) struct Unread {
    /// How many lines were damaged or too long.
    pub skipped_lines: u64,
    /// A line for standard error about each log without an audit line, which may be compressed or the wrong file.
    pub remarks: String,
}

/// Calls `visit` for each audit line of each log, and skips the rest of a log when it returns false. Returns `None` if
/// a log cannot be read.
pub(super) fn read(
    paths: &[PathBuf],
    diagnostics: &mut Diagnostics,
    mut visit: impl FnMut(AuditLine) -> bool,
) -> Option<Unread> {
    diagnostics.unless_errors(|diagnostics| {
        let mut unread = Unread::default();
        for path in paths {
            let mut has_audit_line = false;
            let skipped_lines = read_one(path, |line| {
                has_audit_line = true;
                visit(line)
            });
            unread.skipped_lines += diagnostics.take(skipped_lines).unwrap_or(0);
            if !has_audit_line {
                let name = if path == Path::new("-") { "standard input".into() } else { path.to_string_lossy() };
                unread.remarks += &format!("Note: {} contains no audit line.\n", printable(&name));
            }
        }
        Some(unread)
    })
}

fn read_one(path: &Path, visit: impl FnMut(AuditLine) -> bool) -> Result<u64, Diagnostic> {
    let read = match path == Path::new("-") {
        true => audit_line::read(io::stdin().lock(), visit),
        false => File::open(path).and_then(|file| audit_line::read(BufReader::new(file), visit)),
    };
    read.map_err(|error| {
        Diagnostic::error(Code::Io, format!("cannot read {}: {error}", path.display()))
            .help("check the path and its permissions")
    })
}

pub(super) fn no_audit_line() -> Diagnostic {
    Diagnostic::error(Code::Empty, "the input contains no audit line")
        .help("give the file that `--audit-log` names, or else what the sidecar or the gateway printed, uncompressed")
}
