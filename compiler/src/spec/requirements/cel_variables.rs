//! The CEL variables that the requirements' expressions refer to. Their names are part of the generated manifests.
//!
//! - `pod` is the pod's spec, `init` its init containers, and `volumes` its volumes.
//! - `policy` is the policy's name, from the pod's label.
//! - `sidecar` and `gateway` list our container, and `others` lists every container except the sidecar.
//! - `sources` lists the volumes that contain credentials.
//! - `tokens` lists the name of the Secret with the API token, if the pod has one.
//!
//! The expressions for client pods run in the mutating admission policy instead. It provides `containers`,
//! `initContainers`, `volumes`, and `route`, which describes how the pod finds its gateway.

use crate::spec::container::SIDECAR_NAME;
use crate::spec::names::{GATEWAY_LABEL, SIDECAR_LABEL};
use crate::spec::volumes::{CREDENTIAL_VOLUME_PREFIX, TOKEN_VOLUME};

/// A variable's name and its expression.
pub(crate) type Variable = (&'static str, String);

pub(crate) fn for_sidecar() -> Vec<Variable> {
    let [pod, policy, volumes, sources, tokens] = for_both_roles(SIDECAR_LABEL);
    let others = format!(
        "variables.init.filter(c, c.name != '{SIDECAR_NAME}') +\n\
         variables.pod.containers + variables.pod.?ephemeralContainers.orValue([])"
    );
    vec![
        pod,
        policy,
        ("init", "variables.pod.?initContainers.orValue([])".to_owned()),
        volumes,
        ("sidecar", format!("variables.init.filter(c, c.name == '{SIDECAR_NAME}')")),
        ("others", others),
        sources,
        tokens,
    ]
}

pub(crate) fn for_gateway() -> Vec<Variable> {
    let mut variables = Vec::from(for_both_roles(GATEWAY_LABEL));
    variables.push(("gateway", "variables.pod.containers".to_owned()));
    variables
}

/// `label` is the pod label whose value is the policy's name.
fn for_both_roles(label: &str) -> [Variable; 5] {
    let sources =
        format!("variables.volumes.filter(v, v.name.startsWith('{CREDENTIAL_VOLUME_PREFIX}') && has(v.secret))");
    let tokens = format!(
        "variables.volumes.filter(v, v.name == '{TOKEN_VOLUME}' && has(v.secret))\n  \
         .map(v, v.secret.secretName)"
    );
    [
        // Without `dyn`, the type checker refuses to join a list of containers with a list of ephemeral containers.
        ("pod", "dyn(object.spec)".to_owned()),
        ("policy", format!("object.metadata.labels['{label}']")),
        ("volumes", "variables.pod.?volumes.orValue([])".to_owned()),
        ("sources", sources),
        ("tokens", tokens),
    ]
}
