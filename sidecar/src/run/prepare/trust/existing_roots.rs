//! Finds the certificates that each kind of client already trusts, which our environment variables would otherwise
//! override.
//!
//! Only certificates are copied from the files that these settings name. An earlier command may have written a setting
//! in the working folder, and must not obtain a copy of a hidden file that way.

use std::ffi::OsStr;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use egress_authority::roots;
use egress_authority::trust::{JAVA_LAST_OPTIONS, JAVA_OPTIONS};
use egress_policy::printable;
use rustls::pki_types::CertificateDer;

use crate::run::prepare::environment::Environment;

pub(super) const NPM_VARIABLES: [&str; 2] = ["NPM_CONFIG_CAFILE", "npm_config_cafile"];

/// At most this many bytes are read from a trust store or a configuration file.
const MAX_FILE_BYTES: u64 = 8 << 20;

/// Distributions keep the system's roots in these files, which clients use if they ignore `SSL_CERT_FILE`.
const SYSTEM_BUNDLES: [&str; 4] = [
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/ssl/ca-bundle.pem",
    "/etc/ssl/cert.pem",
];

/// A key in a client's configuration files that one of our variables overrides. A file that starts with `$` is the
/// value of that environment variable.
struct Setting {
    variable: &'static str,
    key: &'static str,
    files: &'static [&'static str],
}

const SETTINGS: [Setting; 8] = [
    Setting {
        variable: "NPM_CONFIG_CAFILE",
        key: "cafile",
        files: &[
            ".npmrc",
            "~/.npmrc",
            "$NPM_CONFIG_USERCONFIG",
            "/etc/npmrc",
            "/usr/etc/npmrc",
            "/usr/local/etc/npmrc",
        ],
    },
    Setting {
        variable: "PIP_CERT",
        key: "cert",
        files: &[
            "$PIP_CONFIG_FILE",
            "~/.config/pip/pip.conf",
            "~/.pip/pip.conf",
            "/etc/pip.conf",
            "/etc/xdg/pip/pip.conf",
        ],
    },
    Setting {
        variable: "GIT_SSL_CAINFO",
        key: "sslCAInfo",
        files: &[".git/config", "$GIT_CONFIG_GLOBAL", "~/.gitconfig", "~/.config/git/config", "/etc/gitconfig"],
    },
    Setting { variable: "CARGO_HTTP_CAINFO", key: "cainfo", files: &[".cargo/config.toml", "~/.cargo/config.toml"] },
    Setting { variable: "AWS_CA_BUNDLE", key: "ca_bundle", files: &["$AWS_CONFIG_FILE", "~/.aws/config"] },
    Setting { variable: "REQUESTS_CA_BUNDLE", key: "ssl_verify", files: &["$CONDARC", "~/.condarc"] },
    Setting { variable: "MAMBA_SSL_VERIFY", key: "ssl_verify", files: &["$CONDARC", "~/.condarc", "~/.mambarc"] },
    Setting { variable: "SYSTEM_WGETRC", key: "ca_certificate", files: &["$SYSTEM_WGETRC", "/etc/wgetrc"] },
];

/// For each variable, the other variables that its clients use as a fallback or in addition.
const FALLBACKS: [(&str, &[&str]); 6] = [
    ("NPM_CONFIG_CAFILE", &["npm_config_cafile", "NODE_EXTRA_CA_CERTS"]),
    ("REQUESTS_CA_BUNDLE", &["CURL_CA_BUNDLE"]),
    ("PIP_CERT", &["REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE"]),
    ("PERL_LWP_SSL_CA_FILE", &["HTTPS_CA_FILE"]),
    ("AWS_CA_BUNDLE", &["REQUESTS_CA_BUNDLE"]),
    ("CARGO_HTTP_CAINFO", &["CURL_CA_BUNDLE"]),
];

/// The command's environment before our trust variables are added.
pub(super) struct ExistingTrust<'a>(pub &'a Environment);

impl ExistingTrust<'_> {
    pub fn value(&self, name: &str) -> Option<&OsStr> {
        self.0.get(OsStr::new(name)).map(|value| value.as_os_str()).filter(|value| !value.is_empty())
    }

    /// Returns the certificates that the clients of this variable trusted, apart from the roots that the proxy already
    /// has.
    pub fn certificates(&self, variable: &str) -> Vec<CertificateDer<'static>> {
        let fallbacks = FALLBACKS.iter().filter(|(first, _)| *first == variable).flat_map(|(_, others)| *others);
        let named = [variable].into_iter().chain(fallbacks.copied()).filter_map(|name| self.value(name));
        let mut files: Vec<PathBuf> = named.map(PathBuf::from).collect();
        for setting in SETTINGS.iter().filter(|setting| setting.variable == variable) {
            for text in setting.files.iter().filter_map(|file| read(&self.expand(file)?)) {
                files.extend(values(&String::from_utf8_lossy(&text), setting.key).filter_map(|path| self.expand(path)));
            }
        }
        // If either variable is set, our bundle lacks the system's roots, although many clients would still have used
        // those.
        let is_redirected = ["SSL_CERT_FILE", "SSL_CERT_DIR"].iter().any(|name| self.value(name).is_some());
        if is_redirected && self.value(variable).is_none() && !["NODE_EXTRA_CA_CERTS", "DENO_CERT"].contains(&variable)
        {
            files.extend(SYSTEM_BUNDLES.iter().map(PathBuf::from).find(|path| path.is_file()));
        }
        files.iter().filter_map(|file| read(file)).flat_map(|bytes| roots::find(&bytes)).collect()
    }

    /// Returns the contents of the wgetrc file that our own file replaces.
    pub fn wget_settings(&self) -> Vec<u8> {
        ["$SYSTEM_WGETRC", "/etc/wgetrc"].iter().find_map(|file| read(&self.expand(file)?)).unwrap_or_default()
    }

    /// Returns the certificates in the trust store that Java's options name, or else in the default store of the Java
    /// that the command would run.
    pub fn java_roots(&self) -> Vec<CertificateDer<'static>> {
        let options = [JAVA_OPTIONS, JAVA_LAST_OPTIONS]
            .map(|name| self.value(name).unwrap_or_default().to_string_lossy())
            .join(" ");
        let named =
            options.split_whitespace().rev().find_map(|option| option.strip_prefix("-Djavax.net.ssl.trustStore="));
        let named = named.map(|path| PathBuf::from(path.trim_matches(['"', '\''])));
        let Some(store) = named.filter(|path| path.is_file()).or_else(|| self.default_java_store()) else {
            return Vec::new();
        };
        let found = roots::find(&read(&store).unwrap_or_default());
        if found.is_empty() {
            tracing::warn!(
                "Java's trust store {} is encrypted or unreadable, so Java will not trust its certificates; \
                 export them with `keytool -list -rfc`, and give that file to --mitmproxy-upstream-extra-ca",
                printable(&store.to_string_lossy())
            );
        }
        found
    }

    fn default_java_store(&self) -> Option<PathBuf> {
        let mut programs =
            std::env::split_paths(self.value("PATH").unwrap_or_default()).map(|folder| folder.join("java"));
        let on_path = programs.find_map(|program| Some(program.canonicalize().ok()?.parent()?.parent()?.to_owned()));
        let homes = self.value("JAVA_HOME").map(PathBuf::from).into_iter().chain(on_path);
        let folders = homes.flat_map(|home| [home.join("lib/security"), home.join("jre/lib/security")]);
        folders.flat_map(|folder| [folder.join("jssecacerts"), folder.join("cacerts")]).find(|store| store.is_file())
    }

    fn expand(&self, path: &str) -> Option<PathBuf> {
        match (path.strip_prefix("~/"), path.strip_prefix('$')) {
            (Some(rest), _) => Some(Path::new(self.value("HOME")?).join(rest)),
            (_, Some(variable)) => self.value(variable).map(PathBuf::from),
            _ => Some(path.into()),
        }
    }
}

/// Reads a regular file. Anything else is skipped, because opening a FIFO would block until it has a writer.
fn read(path: &Path) -> Option<Vec<u8>> {
    let (file, mut bytes) = (File::open(Some(path).filter(|path| path.is_file())?).ok()?, Vec::new());
    file.take(MAX_FILE_BYTES).read_to_end(&mut bytes).ok()?;
    Some(bytes)
}

/// Returns the values of a key from lines of the form `key = value` or `key: value`, in any section.
fn values<'a>(text: &'a str, key: &'a str) -> impl Iterator<Item = &'a str> {
    let pairs = text.lines().filter_map(|line| line.split_once(['=', ':']));
    pairs
        .filter(move |(name, _)| name.trim().replace('-', "_").eq_ignore_ascii_case(key))
        .map(|(_, value)| value.trim().trim_matches(['"', '\'']))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn key_is_read_in_each_clients_syntax_and_not_from_a_comment() {
        let text =
            "[http]\n\tsslcainfo = /a\n# sslCAInfo = /b\nsslCAInfo=\"/c d\"\nsslCAInfo: /e\nproxySSLCAInfo = /f\n";
        assert_eq!(values(text, "sslCAInfo").collect::<Vec<_>>(), ["/a", "/c d", "/e"]);
    }
}
