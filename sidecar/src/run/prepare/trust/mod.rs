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
use crate::interception::TlsInterceptor;
use existing_roots::{ExistingTrust, NPM_VARIABLES};

const PHP_FOLDERS: &str = "PHP_INI_SCAN_DIR";

/// Makes the authority. The folder that is returned holds no secret, and goes when it is dropped.
pub fn establish(interceptor: &mut TlsInterceptor, environment: &mut Environment) -> Result<TempDir, Fatal> {
    let unwritable = |error| Fatal::CannotEnforce(format!("cannot write the trust files: {error}; set TMPDIR"));
    let mut builder = tempfile::Builder::new();
    let folder =
        builder.prefix("egress-trust-").permissions(Permissions::from_mode(0o755)).tempdir().map_err(unwritable)?;
    interceptor.trust_dir = Some(folder.path().to_owned());
    interceptor.prepare().map_err(Fatal::CannotEnforce)?;
    // Read now, since the command may be able to write the file that the roots come from.
    interceptor.roots.load();

    let variables = variables(folder.path(), &ExistingTrust(environment)).map_err(unwritable)?;
    environment.extend(variables.into_iter().map(|(name, value)| (name.into(), value)));
    Ok(folder)
}

/// Each client keeps what it trusted before, for the hosts that are not decrypted, and gains no other client's roots.
fn variables(folder: &Path, existing: &ExistingTrust<'_>) -> io::Result<Vec<(&'static str, OsString)>> {
    let bundle = folder.join(BUNDLE_FILE);
    let mut variables = Vec::new();
    for (name, own_value) in trust::variables(&folder.to_string_lossy()) {
        let (existing_value, copy) = (existing.certificates(name), folder.join(format!("{name}.crt")));
        let value = match Path::new(&own_value).file_name().and_then(OsStr::to_str).unwrap_or_default() {
            JAVA_FILE => {
                fs::write(
                    folder.join(JAVA_FILE),
                    trust::java_store(&merge_certificates(&bundle, existing.java_roots())?),
                )?;
                if let Some(last) = existing.value(JAVA_LAST_OPTIONS) {
                    variables.push((JAVA_LAST_OPTIONS, java_options(Some(last), &own_value)));
                }
                java_options(existing.value(JAVA_OPTIONS), &own_value)
            }
            WGET_FILE => {
                fs::write(&copy, trust::pem(&merge_certificates(&bundle, existing_value)?))?;
                let setting = format!("\nca_certificate = {}\n", copy.display());
                // The user's settings may include a password.
                fs::set_permissions(&own_value, Permissions::from_mode(0o600))?;
                fs::write(&own_value, [existing.wget_settings(), setting.into()].concat())?;
                own_value.into()
            }
            APT_FILE => {
                // apt reads its own files after this one, so a `CaInfo` in any of them is still in force.
                fs::write(&copy, trust::pem(&merge_certificates(&bundle, existing_value)?))?;
                let include = existing.value(name).map(|path| format!("#include \"{}\";\n", path.display()));
                fs::write(
                    &own_value,
                    format!("Acquire::https::CaInfo \"{}\";\n{}", copy.display(), include.unwrap_or_default()),
                )?;
                own_value.into()
            }
            _ if existing_value.is_empty() => own_value.into(),
            _ => {
                fs::write(&copy, trust::pem(&merge_certificates(own_value.as_ref(), existing_value)?))?;
                copy.into()
            }
        };
        // npm takes the variable in either letter case, and itself gives its scripts the lower one.
        let [upper, lower] = NPM_VARIABLES;
        if name == upper && existing.value(lower).is_some() {
            variables.push((lower, value.clone()));
        }
        variables.push((name, value));
    }
    // An empty entry stands for PHP's own folder.
    let php_folders = [existing.value(PHP_FOLDERS).unwrap_or_default(), folder.as_os_str()].join(OsStr::new(":"));
    variables.push((PHP_FOLDERS, php_folders));
    Ok(variables)
}

fn merge_certificates(
    own_value: &Path,
    existing_value: Vec<CertificateDer<'static>>,
) -> io::Result<Vec<CertificateDer<'static>>> {
    let mut all = roots::find(&fs::read(own_value)?);
    for certificate in existing_value {
        if !all.contains(&certificate) {
            all.push(certificate);
        }
    }
    Ok(all)
}

/// The last of two options is in force. The password of the user's store would not open ours.
fn java_options(existing_value: Option<&OsStr>, own_value: &str) -> OsString {
    let Some(existing_value) = existing_value else { return own_value.into() };
    let mut options = [existing_value, own_value.as_ref()].join(OsStr::new(" "));
    if existing_value.to_string_lossy().contains("ssl.trustStorePassword=") {
        options.push(format!(" -Djavax.net.ssl.trustStorePassword={JAVA_PASSWORD}"));
    }
    options
}
