//! Opens the audit logs that the command line names, for `learn` and `report`.

use std::fs::File;
use std::io::{self, BufReader};
use std::path::{Path, PathBuf};

use egress_policy::{Code, Diagnostic, Diagnostics};

use crate::review::audit_line::{self, AuditLine};

/// Calls `visit` for each audit line of each log, and skips the rest of a log when it returns false. Returns how many
/// lines were damaged or too long, or `None` if a log cannot be read.
pub(super) fn read(
    paths: &[PathBuf],
    diagnostics: &mut Diagnostics,
    mut visit: impl FnMut(AuditLine) -> bool,
) -> Option<u64> {
    diagnostics.unless_errors(|diagnostics| {
        Some(paths.iter().filter_map(|path| diagnostics.take(read_one(path, &mut visit))).sum())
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
