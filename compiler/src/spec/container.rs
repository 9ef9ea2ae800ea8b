//! What all containers that run our image have in common: the sidecar, the gateway, the start gate and the probe.

use egress_tiers::UpstreamProxy;
use k8s_openapi::api::core::v1::{
    Capabilities, Container, EnvVar, EnvVarSource, HTTPGetAction, Probe, SeccompProfile, SecretKeySelector,
    SecurityContext,
};
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;
use serde_json::Value;

use super::claim;
use super::decryption::{CA_FOLDER, CREDENTIALS_FOLDER, CaOrigin, TRUST_FOLDER};
use super::names::POLICY_KEY;
use super::runtime::API_PORT;
use super::settings::ContainerSettings;
use super::volumes::{self, POLICY_FOLDER, STATE_FOLDER, TOKEN_FOLDER, TOKEN_KEY};
use crate::format::json::text;
use crate::format::key_order;

pub(crate) const SIDECAR_NAME: &str = "egress-sidecar";
pub(crate) const GATEWAY_NAME: &str = "egress-gateway";
pub(crate) const START_GATE_NAME: &str = "egress-gate";

pub(crate) const HEALTH_PATH: &str = "/healthz";
/// The environment variable that contains the `Proxy-Authorization` header for the upstream proxy.
pub(crate) const PROXY_AUTH_VARIABLE: &str = "OPENSANDBOX_EGRESS_UPSTREAM_PROXY_AUTH";

/// Returns a container that runs our image with no privileges. It meets Pod Security's `restricted` level.
///
/// It sets no `runAsUser`, because OpenShift chooses the user, and elsewhere the image's own user is not root.
pub(crate) fn unprivileged(name: &str, image: &str, arguments: Vec<String>) -> Container {
    Container {
        name: name.to_owned(),
        image: Some(image.to_owned()),
        args: Some(arguments),
        security_context: Some(restricted_security_context()),
        ..Container::default()
    }
}

/// Returns a container that enforces a policy. The sidecar and the gateway are both built from it.
pub(super) fn enforcer(name: &str, arguments: Vec<String>, settings: &ContainerSettings) -> Container {
    Container {
        env: settings.proxy_auth_secret().map(|secret| vec![proxy_auth_variable(secret)]),
        volume_mounts: Some(volumes::mounts(settings)),
        ..unprivileged(name, &settings.image, arguments)
    }
}

pub(crate) fn restricted_security_context() -> SecurityContext {
    SecurityContext {
        run_as_non_root: Some(true),
        read_only_root_filesystem: Some(true),
        allow_privilege_escalation: Some(false),
        capabilities: Some(Capabilities { drop: Some(vec!["ALL".to_owned()]), add: None }),
        seccomp_profile: Some(default_seccomp_profile()),
        ..SecurityContext::default()
    }
}

pub(super) fn default_seccomp_profile() -> SeccompProfile {
    SeccompProfile { type_: "RuntimeDefault".to_owned(), ..SeccompProfile::default() }
}

/// Returns a probe of the API's health endpoint, with Kubernetes' default timing.
pub(super) fn health_probe() -> Probe {
    let port = IntOrString::Int(API_PORT.into());
    let request = HTTPGetAction { path: Some(HEALTH_PATH.to_owned()), port, ..HTTPGetAction::default() };
    Probe { http_get: Some(request), ..Probe::default() }
}

/// Returns the arguments that name the mounted policy.
pub(super) fn policy_arguments() -> Vec<String> {
    vec!["--policy-file".to_owned(), format!("{POLICY_FOLDER}/{POLICY_KEY}")]
}

/// Returns the arguments that follow from the settings. They are the same for the sidecar and the gateway.
pub(super) fn settings_arguments(settings: &ContainerSettings) -> Vec<String> {
    let mut arguments = Vec::new();
    if settings.token_secret.is_some() {
        arguments.extend(["--token-file".to_owned(), format!("{TOKEN_FOLDER}/{TOKEN_KEY}")]);
    }
    if let Some(proxy) = &settings.upstream_proxy {
        arguments.extend(["--upstream-proxy".to_owned(), proxy.url.clone()]);
        if proxy.by_name {
            arguments.push("--upstream-proxy-by-name".to_owned());
        }
    }
    if let Some(decryption) = &settings.decryption {
        arguments.extend(["--credentials-dir", CREDENTIALS_FOLDER, "--ca-dir", CA_FOLDER].map(str::to_owned));
        match decryption.ca {
            CaOrigin::Generated => arguments.extend(["--trust-dir", TRUST_FOLDER].map(str::to_owned)),
            CaOrigin::Provided => {}
        }
    }
    if settings.keeps_api_writes {
        arguments.extend(state_arguments());
    }
    if settings.has_claim_volume {
        arguments.extend(claim::sidecar_arguments());
    }
    arguments
}

pub(super) fn state_arguments() -> [String; 2] {
    ["--state-dir", STATE_FOLDER].map(str::to_owned)
}

fn proxy_auth_variable(secret: &str) -> EnvVar {
    let key = SecretKeySelector { name: secret.to_owned(), key: UpstreamProxy::AUTH_KEY.to_owned(), optional: None };
    let source = EnvVarSource { secret_key_ref: Some(key), ..EnvVarSource::default() };
    EnvVar { name: PROXY_AUTH_VARIABLE.to_owned(), value: None, value_from: Some(source) }
}

/// Serializes one of our containers, to be inserted into a user's pod.
pub(crate) fn to_json(container: &Container) -> Value {
    key_order::field_to_json("containers", container)
}

/// Returns whether a container runs one of `images`. An empty list accepts every image.
pub(crate) fn runs_accepted_image(container: &Value, images: &[String]) -> bool {
    images.is_empty() || images.iter().any(|image| image == text(container, "/image"))
}
