//! How the sidecar or the gateway is run, beyond its policy: its image, its API's token, its secrets and the company's proxy.

use egress_policy::{CompiledPolicy, Layout};
use egress_tiers::{Profile, UpstreamProxy};
use serde_json::{Value, json};

use super::container::{TOKEN_FOLDER, TOKEN_KEY};
use super::decryption::Decryption;

pub(crate) const AUTH_VARIABLE: &str = "OPENSANDBOX_EGRESS_UPSTREAM_PROXY_AUTH";

#[derive(Clone)]
pub(crate) struct Settings {
    pub image: String,
    /// The Secret whose token allows writes through the API.
    pub token_secret: Option<String>,
    pub upstream: Option<UpstreamProxy>,
    pub decryption: Option<Decryption>,
    /// A gateway has a canary, and its clients a start gate.
    pub has_gate: bool,
}

impl Settings {
    /// `image` is in place of the profile's.
    pub fn new(profile: &Profile, image: Option<&str>) -> Self {
        let image = image.unwrap_or(&profile.sidecar_image).to_owned();
        let (upstream, has_gate) = (profile.upstream_proxy.clone(), profile.start_gate.is_on());
        Self { image, token_secret: None, upstream, decryption: None, has_gate }
    }

    pub fn for_policy(&self, policy: &CompiledPolicy) -> Self {
        Self { decryption: Decryption::of(policy), ..self.clone() }
    }

    /// These settings for a policy that does not decrypt, and for one that does, with any sources.
    pub fn without_and_with_decryption(&self, layout: Layout) -> [Self; 2] {
        let any = Decryption { is_shared: layout == Layout::Gateway, ..Decryption::default() };
        [None, Some(any)].map(|decryption| Self { decryption, ..self.clone() })
    }

    /// These settings with no token, and with one whose Secret may have any name.
    pub fn without_and_with_token(&self) -> [Self; 2] {
        [None, Some(String::new())].map(|token_secret| Self { token_secret, ..self.clone() })
    }

    pub fn auth_secret(&self) -> Option<&str> {
        self.upstream.as_ref()?.auth_secret.as_deref()
    }

    pub fn arguments(&self) -> Vec<String> {
        let mut arguments = Vec::new();
        if self.token_secret.is_some() {
            arguments.extend(["--token-file".to_owned(), format!("{TOKEN_FOLDER}/{TOKEN_KEY}")]);
        }
        if let Some(proxy) = &self.upstream {
            arguments.extend(["--upstream-proxy".to_owned(), proxy.url.clone()]);
            if proxy.by_name {
                arguments.push("--upstream-proxy-by-name".to_owned());
            }
        }
        arguments.extend(self.decryption.iter().flat_map(Decryption::arguments));
        arguments
    }

    /// The container's `env`, if it needs one.
    pub fn variables(&self) -> Option<Value> {
        let source = json!({"secretKeyRef": {"name": self.auth_secret()?, "key": UpstreamProxy::AUTH_KEY}});
        Some(json!([{"name": AUTH_VARIABLE, "valueFrom": source}]))
    }
}
