//! An authority that lives as long as the run, and the files and variables by which the command trusts it.

mod existing_roots;

use std::ffi::{OsStr, OsString};
use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use egress_authority::roots;
use egress_authority::trust::{self, APT_FILE, BUNDLE_FILE, JAVA_FILE, WGET_FILE};
use egress_authority::trust::{JAVA_LAST_OPTIONS, JAVA_OPTIONS, JAVA_PASSWORD};
use rustls::pki_types::CertificateDer;
use tempfile::TempDir;

use super::environment::Environment;
use crate::errors::Fatal;
use crate::interception::Vault;
use existing_roots::{Earlier, NPM_VARIABLES};

const PHP_FOLDERS: &str = "PHP_INI_SCAN_DIR";

/// Makes the authority. The folder that is returned holds no secret, and goes when it is dropped.
pub fn establish(vault: &mut Vault, environment: &mut Environment) -> Result<TempDir, Fatal> {
    let unwritable = |error| Fatal::CannotEnforce(format!("cannot write the trust files: {error}; set TMPDIR"));
    let mut builder = tempfile::Builder::new();
    let folder =
        builder.prefix("egress-trust-").permissions(Permissions::from_mode(0o755)).tempdir().map_err(unwritable)?;
    vault.trust_dir = Some(folder.path().to_owned());
    vault.prepare().map_err(Fatal::CannotEnforce)?;
    // Read now, since the command may be able to write the file that the roots come from.
    vault.roots.load();

    let variables = variables(folder.path(), &Earlier(environment)).map_err(unwritable)?;
    environment.extend(variables.into_iter().map(|(name, value)| (name.into(), value)));
    Ok(folder)
}

/// Each client keeps what it trusted before, for the hosts that are not decrypted, and gains no other client's roots.
fn variables(folder: &Path, earlier: &Earlier<'_>) -> io::Result<Vec<(&'static str, OsString)>> {
    let bundle = folder.join(BUNDLE_FILE);
    let mut variables = Vec::new();
    for (name, ours) in trust::variables(&folder.to_string_lossy()) {
        let (theirs, copy) = (earlier.certificates(name), folder.join(format!("{name}.crt")));
        let value = match Path::new(&ours).file_name().and_then(OsStr::to_str).unwrap_or_default() {
            JAVA_FILE => {
                fs::write(folder.join(JAVA_FILE), trust::java_store(&joined(&bundle, earlier.java_roots())?))?;
                if let Some(last) = earlier.value(JAVA_LAST_OPTIONS) {
                    variables.push((JAVA_LAST_OPTIONS, java_options(Some(last), &ours)));
                }
                java_options(earlier.value(JAVA_OPTIONS), &ours)
            }
            WGET_FILE => {
                fs::write(&copy, trust::pem(&joined(&bundle, theirs)?))?;
                let setting = format!("\nca_certificate = {}\n", copy.display());
                // The user's settings may include a password.
                fs::set_permissions(&ours, Permissions::from_mode(0o600))?;
                fs::write(&ours, [earlier.wget_settings(), setting.into()].concat())?;
                ours.into()
            }
            APT_FILE => {
                // apt reads its own files after this one, so a `CaInfo` in any of them is still in force.
                fs::write(&copy, trust::pem(&joined(&bundle, theirs)?))?;
                let include = earlier.value(name).map(|path| format!("#include \"{}\";\n", path.display()));
                fs::write(
                    &ours,
                    format!("Acquire::https::CaInfo \"{}\";\n{}", copy.display(), include.unwrap_or_default()),
                )?;
                ours.into()
            }
            _ if theirs.is_empty() => ours.into(),
            _ => {
                fs::write(&copy, trust::pem(&joined(ours.as_ref(), theirs)?))?;
                copy.into()
            }
        };
        // npm takes the variable in either letter case, and itself gives its scripts the lower one.
        let [upper, lower] = NPM_VARIABLES;
        if name == upper && earlier.value(lower).is_some() {
            variables.push((lower, value.clone()));
        }
        variables.push((name, value));
    }
    // An empty entry stands for PHP's own folder.
    let php_folders = [earlier.value(PHP_FOLDERS).unwrap_or_default(), folder.as_os_str()].join(OsStr::new(":"));
    variables.push((PHP_FOLDERS, php_folders));
    Ok(variables)
}

fn joined(ours: &Path, theirs: Vec<CertificateDer<'static>>) -> io::Result<Vec<CertificateDer<'static>>> {
    let mut all = roots::find(&fs::read(ours)?);
    for certificate in theirs {
        if !all.contains(&certificate) {
            all.push(certificate);
        }
    }
    Ok(all)
}

/// The last of two options is in force. The password of the user's store would not open ours.
fn java_options(theirs: Option<&OsStr>, ours: &str) -> OsString {
    let Some(theirs) = theirs else { return ours.into() };
    let mut options = [theirs, ours.as_ref()].join(OsStr::new(" "));
    if theirs.to_string_lossy().contains("ssl.trustStorePassword=") {
        options.push(format!(" -Djavax.net.ssl.trustStorePassword={JAVA_PASSWORD}"));
    }
    options
}
