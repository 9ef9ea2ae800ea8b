//! An authority that lives as long as the run, and the files and variables by which the command trusts it.

use std::ffi::{OsStr, OsString};
use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use egress_authority::trust::{self, JAVA_OPTIONS};
use tempfile::TempDir;

use super::environment::Environment;
use crate::errors::Fatal;
use crate::vault::Vault;

/// Makes the authority. The folder that is returned holds only certificates, and goes when it is dropped.
pub fn establish(vault: &mut Vault, environment: &mut Environment) -> Result<TempDir, Fatal> {
    let unwritable = |error| Fatal::CannotEnforce(format!("cannot write the trust files: {error}; set TMPDIR"));
    let mut builder = tempfile::Builder::new();
    let folder =
        builder.prefix("egress-trust-").permissions(Permissions::from_mode(0o755)).tempdir().map_err(unwritable)?;
    vault.trust_dir = Some(folder.path().to_owned());
    vault.prepare().map_err(Fatal::CannotEnforce)?;
    // Read now, since the command may be able to write the file that the roots come from.
    vault.roots.load();

    for (name, ours) in trust::variables(&folder.path().to_string_lossy()) {
        let value = match environment.get(OsStr::new(name)).filter(|theirs| !theirs.is_empty()) {
            None => ours.into(),
            Some(theirs) if name == JAVA_OPTIONS => [theirs.as_os_str(), ours.as_ref()].join(OsStr::new(" ")),
            Some(theirs) => joined(theirs.as_ref(), ours.as_ref(), &folder.path().join(format!("{name}.crt")))
                .map_err(unwritable)?,
        };
        environment.insert(name.into(), value);
    }
    Ok(folder)
}

/// What the user's variable trusted stays trusted, for the hosts that are not decrypted.
fn joined(theirs: &Path, ours: &Path, both: &Path) -> io::Result<OsString> {
    let Ok(theirs) = fs::read(theirs) else { return Ok(ours.into()) };
    fs::write(both, [fs::read(ours)?, theirs].concat())?;
    Ok(both.into())
}
