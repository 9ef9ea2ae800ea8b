//! Reads and writes the CA's certificate and key, and writes the trust files for clients.

use std::fs::{self, DirBuilder, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::Path;

use egress_authority::{CERTIFICATE_FILE, Files, KEY_FILE};

/// A new certificate is stored under this name until its key has been written.
const PENDING: &str = ".tls.crt.new";

type CertificateAndKey = (Vec<u8>, Vec<u8>);

/// Returns the CA's certificate and key, or `None` if the folder contains neither.
pub(super) fn read_ca(folder: &Path) -> Result<Option<CertificateAndKey>, String> {
    let read = |name: &str| match fs::read(folder.join(name)) {
        Ok(bytes) => Ok(Some(bytes)),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => {
            Err(format!("cannot read {name} in {}: {error}; make it readable by this user", folder.display()))
        }
    };
    let key = read(KEY_FILE)?;
    if key.is_some() && !folder.join(CERTIFICATE_FILE).exists() {
        // An earlier process may have been killed after it wrote the key and before it renamed the certificate.
        let _ = fs::rename(folder.join(PENDING), folder.join(CERTIFICATE_FILE));
    }
    match (read(CERTIFICATE_FILE)?, key) {
        (None, None) => Ok(None),
        (Some(certificate), Some(key)) => Ok(Some((certificate, key))),
        _ => Err(format!(
            "{} has only one of {CERTIFICATE_FILE} and {KEY_FILE}; add the other, or remove it",
            folder.display()
        )),
    }
}

pub(super) fn write_ca(folder: &Path, files: &Files) -> Result<(), String> {
    let write = || {
        DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        replace(&folder.join(PENDING), files.certificate.as_bytes(), 0o644)?;
        replace(&folder.join(KEY_FILE), files.key.as_bytes(), 0o600)?;
        fs::rename(folder.join(PENDING), folder.join(CERTIFICATE_FILE))
    };
    write().map_err(|error| {
        format!("cannot write the CA to {}: {error}; CA_DIR must be writable by this user", folder.display())
    })
}

/// Writes a world-readable file.
pub(super) fn publish(path: &Path, bytes: &[u8]) -> io::Result<()> {
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    replace(path, bytes, 0o644)
}

/// Replaces a file atomically, so that a reader sees the old contents or the new. A symlink at `path` is replaced and
/// not followed.
fn replace(path: &Path, bytes: &[u8], mode: u32) -> io::Result<()> {
    let mut file = tempfile::NamedTempFile::new_in(path.parent().ok_or(ErrorKind::InvalidInput)?)?;
    file.write_all(bytes)?;
    file.as_file().set_permissions(Permissions::from_mode(mode))?;
    file.as_file().sync_all()?;
    file.persist(path).map(drop).map_err(io::Error::from)
}
