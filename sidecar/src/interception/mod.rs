//! Provides what TLS decryption needs: the CA that signs certificates for clients, and the roots that servers are
//! verified against.

mod acceptor;
mod ca_files;
mod certificates;
mod extra_roots;

use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::time::SystemTime;

use egress_authority::{Authority, trust};

use crate::dialer::tls::Roots;
use crate::errors::Fatal;
use crate::settings::{Mode, Settings};
use acceptor::Acceptor;

/// OpenSandbox's startup script looks for the CA certificate at this path.
const OPENSANDBOX_FILE: &str = "/opt/opensandbox/mitmproxy-ca-cert.pem";
/// The image contains this folder. OpenSandbox's server configures none, so it is used there to keep the CA across
/// restarts.
const IMAGE_CA_DIR: &str = "/var/lib/egress/ca";

/// The CA and the trusted roots. The CA is neither loaded nor created until [`Self::prepare`] is called.
pub struct TlsInterceptor {
    /// The folder of the CA. If it is `None`, the CA exists only in memory.
    pub ca_dir: Option<PathBuf>,
    pub trust_dir: Option<PathBuf>,
    /// Whether the CA must already exist. This is true for a gateway, whose replicas would otherwise each create a
    /// different CA.
    pub must_find_ca: bool,
    pub serves_opensandbox: bool,
    /// The roots that the certificates of origin servers are verified against.
    pub roots: Roots,
    acceptor: OnceLock<Acceptor>,
}

impl TlsInterceptor {
    pub fn of(settings: &Settings) -> Result<Self, Fatal> {
        let extra = extra_roots::read(settings.mitmproxy_upstream_extra_ca.as_deref()).map_err(Fatal::BadInput)?;
        let is_writable = |folder: &&Path| nix::unistd::access(*folder, nix::unistd::AccessFlags::W_OK).is_ok();
        let in_image = Some(Path::new(IMAGE_CA_DIR)).filter(|_| settings.mitmproxy_transparent).filter(is_writable);
        Ok(Self {
            ca_dir: settings.ca_dir.clone().or(in_image.map(Path::to_owned)),
            trust_dir: settings.trust_dir.clone(),
            must_find_ca: settings.mode == Mode::Gateway,
            serves_opensandbox: settings.mitmproxy_transparent,
            roots: Roots::with_extra(extra),
            acceptor: OnceLock::new(),
        })
    }

    /// Loads or creates the CA and writes the trust files, unless that has been done. An error message says how to fix
    /// the problem.
    pub fn prepare(&self) -> Result<(), String> {
        if self.acceptor.get().is_some() {
            return Ok(());
        }
        let ca = self.ca()?;
        let extra = self.roots.extra().iter().filter(|root| !ca.anchors().contains(root));
        let added: Vec<_> = ca.anchors().iter().chain(extra).cloned().collect();
        if let Some(folder) = &self.trust_dir {
            let absolute_folder = std::path::absolute(folder).unwrap_or_else(|_| folder.clone());
            let settings =
                trust::settings_files(&absolute_folder.to_string_lossy()).map(|(name, text)| (name, text.into()));
            for (name, bytes) in trust::files(&added, &trust::system_roots()).into_iter().chain(settings) {
                ca_files::publish(&folder.join(name), &bytes).map_err(|error| {
                    format!(
                        "cannot write {name} in {}: {error}; TRUST_DIR must be writable by this user",
                        folder.display()
                    )
                })?;
            }
        } else if !self.must_find_ca && !self.serves_opensandbox && self.ca_dir.is_none() {
            tracing::warn!(
                "no client can trust the CA; set TRUST_DIR, and give the workload the files that are written there"
            );
        }
        if self.serves_opensandbox {
            let [(_, certificate), ..] = trust::files(ca.anchors(), &[]);
            if let Err(error) = ca_files::publish(Path::new(OPENSANDBOX_FILE), &certificate) {
                tracing::error!("cannot write {OPENSANDBOX_FILE}, so the sandbox will not trust the CA: {error}");
            }
        }
        let _ = self.acceptor.set(Acceptor::new(ca).map_err(|error| error.to_string())?);
        Ok(())
    }

    fn ca(&self) -> Result<Authority, String> {
        let now = SystemTime::now();
        let found = self.ca_dir.as_deref().map(ca_files::read_ca).transpose()?.flatten();
        let (certificate, key) = match found {
            Some(found) => found,
            None if self.must_find_ca => {
                return Err("the policy needs TLS decryption, and a gateway does not create its own CA; \
                            create one with `egress-compile ca` or `egress-sidecar authority`, and put its tls.crt and tls.key in CA_DIR"
                    .to_owned());
            }
            None => {
                let made = Authority::generate(now).map_err(|error| error.to_string())?;
                self.ca_dir.as_deref().map_or(Ok(()), |folder| ca_files::write_ca(folder, &made))?;
                (made.certificate.into(), made.key.into())
            }
        };
        Authority::load(&certificate, &key, now).map_err(|error| format!("the CA in CA_DIR cannot be used: {error}"))
    }

    /// Returns `None` until the CA has been prepared.
    pub fn acceptor(&self) -> Option<&Acceptor> {
        self.acceptor.get()
    }
}
