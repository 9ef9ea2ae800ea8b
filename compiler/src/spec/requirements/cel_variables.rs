//! The CEL variables that the requirements' expressions refer to. Their names are part of the generated manifests.
//!
//! - `pod` is the pod's spec, `init` its init containers, and `volumes` its volumes.
//! - `policy` is the policy's name, from the pod's label.
//! - `sidecar` and `gateway` list our container, and `others` lists every container except the sidecar.
//! - `sources` lists the volumes that contain credentials.
//! - `tokens` lists the name of the Secret with the API token, if the pod has one.
//! - `claim` and `oldClaim` are the claim annotation after and before the request, or the empty string.
//! - `account` is the name of the pod's service account, and `gates` lists its start gate.
//!
//! The expressions for client pods run in the mutating admission policy instead. It provides `containers`,
//! `initContainers`, `volumes`, and `route`, which describes how the pod finds its gateway.

use egress_policy::Claim;

use crate::spec::container::{SIDECAR_NAME, START_GATE_NAME};
use crate::spec::names::{GATEWAY_ACCOUNT_SUFFIX, GATEWAY_LABEL, SIDECAR_LABEL, object_name};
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

/// Returns the variables of the policy that applies to pods with any labels.
pub(crate) fn for_any_pod() -> Vec<Variable> {
    vec![
        ("pod", "dyn(object.spec)".to_owned()),
        ("claim", claim_of("object")),
        ("oldClaim", old_claim()),
        ("account", ACCOUNT.to_owned()),
        ("gates", gates()),
    ]
}

/// Returns an expression that is true of every request that could break a requirement on pods with any labels. It uses
/// no variable, because a match condition cannot.
pub(crate) fn concerns_claims() -> String {
    let (claim, old_claim, has_gateway_account) = (claim_of("object"), old_claim(), is_gateway_account(ACCOUNT));
    format!("{claim} !=\n  ({old_claim}) ||\n{has_gateway_account} ||\noldObject == null && size({}) > 0", gates())
}

/// Returns an expression that is true if `account` is the name of a gateway's service account.
pub(super) fn is_gateway_account(account: &str) -> String {
    format!("({account}.startsWith('{}') &&\n  {account}.endsWith('{GATEWAY_ACCOUNT_SUFFIX}'))", object_name(""))
}

const ACCOUNT: &str = "string(dyn(object.spec).?serviceAccountName.orValue('default'))";

fn claim_of(pod: &str) -> String {
    format!("string({pod}.metadata.?annotations[?'{}'].orValue(''))", Claim::ANNOTATION)
}

fn old_claim() -> String {
    format!("oldObject == null ? '' : {}", claim_of("oldObject"))
}

fn gates() -> String {
    format!("dyn(object.spec).?initContainers.orValue([]).filter(c, c.name == '{START_GATE_NAME}')")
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
