//! The settings of the sidecar's or the gateway's container that do not come from the policy's rules.

use egress_policy::CompiledPolicy;
use egress_tiers::{Profile, UpstreamProxy};

use super::decryption::Decryption;
use super::layout::Layout;

#[derive(Clone)]
pub(crate) struct ContainerSettings {
    pub image: String,
    /// The name of the Secret whose token authorises writes through the API.
    pub token_secret: Option<String>,
    pub upstream_proxy: Option<UpstreamProxy>,
    pub decryption: Option<Decryption>,
    /// Whether a gateway listens on its canary port, and its clients get a start gate.
    pub has_start_gate: bool,
    /// Whether a sidecar has the volume that contains its pod's claim.
    pub has_claim_volume: bool,
    /// Whether the container has a volume in which a write through the API survives a restart.
    pub keeps_api_writes: bool,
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
            has_claim_volume: false,
            keeps_api_writes: false,
        }
    }

    /// Returns these settings with the TLS decryption and the claims that a policy needs.
    pub fn for_policy(&self, policy: &CompiledPolicy) -> Self {
        let has_claims = policy.claims().is_some();
        let has_claim_volume = has_claims && Layout::of(policy).workload_role().has_sidecar();
        // Under `claims` the API refuses every write, so there is nothing to keep.
        let keeps_api_writes = self.token_secret.is_some() && !has_claims;
        Self { decryption: Decryption::of(policy), has_claim_volume, keeps_api_writes, ..self.clone() }
    }

    /// Returns the name of the Secret that contains the credentials for the upstream proxy.
    pub fn proxy_auth_secret(&self) -> Option<&str> {
        self.upstream_proxy.as_ref()?.auth_secret.as_deref()
    }
}
