//! Creates a CA that lasts for one run, and the files and environment variables that make the command trust it.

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

/// Creates the CA and the trust files. The returned folder contains no key, and is deleted when it is dropped.
pub fn create_ca(interceptor: &mut TlsInterceptor, environment: &mut Environment) -> Result<TempDir, Fatal> {
    let unwritable = |error| Fatal::CannotEnforce(format!("cannot write the trust files: {error}; set TMPDIR"));
    let mut builder = tempfile::Builder::new();
    let folder =
        builder.prefix("egress-trust-").permissions(Permissions::from_mode(0o755)).tempdir().map_err(unwritable)?;
    interceptor.trust_dir = Some(folder.path().to_owned());
    interceptor.prepare().map_err(Fatal::CannotEnforce)?;
    // The roots are read now, because the command may be able to modify the file that they come from.
    interceptor.roots.load();

    let variables = variables(folder.path(), &ExistingTrust(environment)).map_err(unwritable)?;
    environment.extend(variables.into_iter().map(|(name, value)| (name.into(), value)));
    Ok(folder)
}

/// Returns the variables that make clients trust the CA. Each client keeps the roots that it trusted before, for hosts
/// that are not decrypted, and gains no other client's roots.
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
                // The user's wget settings may include a password.
                fs::set_permissions(&own_value, Permissions::from_mode(0o600))?;
                fs::write(&own_value, [existing.wget_settings(), setting.into()].concat())?;
                own_value.into()
            }
            APT_FILE => {
                // apt reads its own configuration after this file, so a `CaInfo` there still takes precedence.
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
        // npm reads the variable in either letter case, and passes the lower-case one to its scripts.
        let [upper, lower] = NPM_VARIABLES;
        if name == upper && existing.value(lower).is_some() {
            variables.push((lower, value.clone()));
        }
        variables.push((name, value));
    }
    // An empty entry in this list stands for PHP's default folder.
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

/// Appends our options to the user's, because Java uses the last of two equal options. If the user set a store
/// password, ours is set too, since theirs would not open our store.
fn java_options(existing_value: Option<&OsStr>, own_value: &str) -> OsString {
    let Some(existing_value) = existing_value else { return own_value.into() };
    let mut options = [existing_value, own_value.as_ref()].join(OsStr::new(" "));
    if existing_value.to_string_lossy().contains("ssl.trustStorePassword=") {
        options.push(format!(" -Djavax.net.ssl.trustStorePassword={JAVA_PASSWORD}"));
    }
    options
}
