//! The settings of the sidecar's or the gateway's container that do not come from the policy's rules.

use egress_policy::CompiledPolicy;
use egress_tiers::{Profile, UpstreamProxy};

use super::decryption::Decryption;

#[derive(Clone)]
pub(crate) struct ContainerSettings {
    pub image: String,
    /// The name of the Secret whose token authorises writes through the API.
    pub token_secret: Option<String>,
    pub upstream_proxy: Option<UpstreamProxy>,
    pub decryption: Option<Decryption>,
    /// Whether a gateway listens on its canary port, and its clients get a start gate.
    pub has_start_gate: bool,
}

impl ContainerSettings {
    /// Takes the settings from a profile. `image` overrides the profile's image.
    pub fn new(profile: &Profile, image: Option<&str>) -> Self {
        Self {
            image: image.unwrap_or(&profile.sidecar_image).to_owned(),
            token_secret: None,
            upstream_proxy: profile.upstream_proxy.clone(),
            decryption: None,
            has_start_gate: profile.start_gate.is_on(),
        }
    }

    /// Returns these settings with the TLS decryption that a policy needs.
    pub fn for_policy(&self, policy: &CompiledPolicy) -> Self {
        Self { decryption: Decryption::of(policy), ..self.clone() }
    }

    /// Returns the name of the Secret that contains the credentials for the upstream proxy.
    pub fn proxy_auth_secret(&self) -> Option<&str> {
        self.upstream_proxy.as_ref()?.auth_secret.as_deref()
    }
}
