//! Reads the root certificates that the proxy and the workload trust in addition to the system's.

use std::io::ErrorKind;
use std::path::Path;

use egress_authority::roots::{self, EXTRA_ROOTS_FILE, EXTRA_ROOTS_VARIABLE};
use rustls::RootCertStore;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

/// A pod mounts its policy's ConfigMap here. The path is fixed so that a profile's `extraRoots` changes no argument
/// that admission checks, and so that a file next to a user's own policy is never trusted by accident.
const CONFIG_MAP_FOLDER: &str = "/etc/egress/policy";

/// Returns the profile's extra roots, which arrive in the ConfigMap or in a variable, and those in `file`, without
/// duplicates.
pub(super) fn read(file: Option<&Path>) -> Result<Vec<CertificateDer<'static>>, String> {
    let mut all = Vec::new();
    for certificate in [from_config_map()?, from_variable()?, file.map_or(Ok(Vec::new()), from_file)?].concat() {
        if !all.contains(&certificate) {
            all.push(certificate);
        }
    }
    Ok(all)
}

fn from_config_map() -> Result<Vec<CertificateDer<'static>>, String> {
    let path = Path::new(CONFIG_MAP_FOLDER).join(EXTRA_ROOTS_FILE);
    match std::fs::read_to_string(&path) {
        Ok(text) => roots::read(&text).map_err(|why| format!("{} {why}; apply the policy again", path.display())),
        // An inaccessible folder counts as empty, because `run` must work for a user who cannot read it.
        Err(error) if error.kind() == ErrorKind::NotFound || !path.exists() => Ok(Vec::new()),
        Err(error) => Err(format!("cannot read {}: {error}; make it readable by this user", path.display())),
    }
}

fn from_variable() -> Result<Vec<CertificateDer<'static>>, String> {
    let text = std::env::var_os(EXTRA_ROOTS_VARIABLE).unwrap_or_default();
    match text.to_string_lossy().trim() {
        "" => Ok(Vec::new()),
        text => roots::read(text).map_err(|why| format!("{EXTRA_ROOTS_VARIABLE} {why}; give certificates as PEM text")),
    }
}

/// Reads the certificates in a PEM file. Other contents, such as a server's key, are ignored.
fn from_file(file: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let unusable = |why: String| format!("MITMPROXY_UPSTREAM_EXTRA_CA: {} {why}; give a PEM file", file.display());
    let read = CertificateDer::pem_file_iter(file).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let mut certificates = read.map_err(|error| unusable(format!("cannot be read: {error}")))?;
    // Invalid certificates are dropped, because Node and Java stop reading a trust file at the first one.
    certificates.retain(|certificate| RootCertStore::empty().add(certificate.clone()).is_ok());
    if certificates.is_empty() { Err(unusable("contains no certificate".to_owned())) } else { Ok(certificates) }
}
