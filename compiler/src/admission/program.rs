//! The CEL that holds a container to our program and its policy. `role` names it, and the variable that lists it.

use egress_policy::Layout;
use egress_tiers::UpstreamProxy;

use super::cel::strings;
use super::rules::{Validation, each};
use crate::inject::Settings;
use crate::inject::container::{POLICY_FOLDER, POLICY_VOLUME, SERVICE_ACCOUNT_FOLDER, TOKEN_FOLDER, TOKEN_VOLUME};
use crate::inject::decryption::{
    AUTHORITY_FOLDER, AUTHORITY_VOLUME, SOURCE_VOLUMES, SOURCES_FOLDER, TRUST_FOLDER, TRUST_VOLUME,
};
use crate::inject::settings::AUTH_VARIABLE;
use crate::render::object_name;

pub(super) fn as_written(role: &str, what: &str) -> String {
    format!("the {role}'s {what} must be as `egress-compile inject` writes")
}

pub(super) fn image(role: &str, images: &[String]) -> Validation {
    (
        format!("the {role}'s image must be {}", images.join(" or ")),
        each(role, &[&format!("c.?image.orValue('') in {}", strings(images))]),
    )
}

/// It has none of the `foreign` fields. Of `env`, it may have the login to the company's proxy.
pub(super) fn nothing_else(role: &str, foreign: &[&str], settings: &Settings) -> Vec<Validation> {
    let mut foreign = foreign.to_vec();
    foreign.retain(|field| *field != "env" || settings.auth_secret().is_none());
    let absent: Vec<String> = foreign.iter().map(|field| format!("!has(c.{field})")).collect();
    let mut validations = vec![
        (
            format!("the {role} may not have {}", foreign.join(", ")),
            each(role, &absent.iter().map(String::as_str).collect::<Vec<_>>()),
        ),
        // The kubelet mounts a file at this path, which could hide one that the program reads.
        (
            as_written(role, "terminationMessagePath"),
            each(role, &["c.?terminationMessagePath.orValue('/dev/termination-log') == '/dev/termination-log'"]),
        ),
    ];
    if let Some(secret) = settings.auth_secret() {
        let only_the_login = format!(
            "c.?env.orValue([]).all(e, e.name == '{AUTH_VARIABLE}' &&\n    \
             e.?valueFrom.?secretKeyRef.?name.orValue('') in {} &&\n    \
             e.valueFrom.secretKeyRef.key == '{}')",
            strings([secret]),
            UpstreamProxy::AUTH_KEY
        );
        validations.push((as_written(role, "env"), each(role, &[&only_the_login])));
    }
    validations
}

/// An expression for the arguments that go with the pod's volumes.
pub(super) fn arguments(settings: &Settings, layout: Layout, write: fn(&Settings) -> Vec<String>) -> String {
    let [without, with] = settings.without_and_with_decryption(layout).map(|settings| {
        let [plain, with_token] = settings.without_and_with_token().map(|it| strings(write(&it)));
        format!("(size(variables.tokens) == 0\n      ? {plain}\n      : {with_token})")
    });
    format!("(!variables.volumes.exists(v, v.name == '{AUTHORITY_VOLUME}')\n    ? {without}\n    : {with})")
}

/// It mounts the policy that the pod's label names, and at most a token, the authority, and each source under its own name.
pub(super) fn mounts(role: &str) -> Vec<Validation> {
    let mounted = |volume: &str, folder: &str| format!("m.name == '{volume}' && m.mountPath == '{folder}'");
    let (policy, token) = (mounted(POLICY_VOLUME, POLICY_FOLDER), mounted(TOKEN_VOLUME, TOKEN_FOLDER));
    let (authority, trust) = (mounted(AUTHORITY_VOLUME, AUTHORITY_FOLDER), mounted(TRUST_VOLUME, TRUST_FOLDER));
    let source = format!(
        "m.name.startsWith('{SOURCE_VOLUMES}') && variables.sources.exists(v,\n      \
         v.name == m.name && m.mountPath == '{SOURCES_FOLDER}/' + v.secret.secretName)"
    );
    let no_others = format!(
        "c.volumeMounts.all(m, !has(m.subPath) && !has(m.subPathExpr) && (\n    {policy} ||\n    \
         {token} && size(variables.tokens) > 0 ||\n    {authority} ||\n    {trust} ||\n    {source} ||\n    \
         m.mountPath == '{SERVICE_ACCOUNT_FOLDER}'))"
    );
    vec![
        (
            as_written(role, "mounts"),
            each(role, &[&format!("c.?volumeMounts.orValue([]).exists(m, {policy})"), &no_others]),
        ),
        (
            format!("the volume {POLICY_VOLUME} must be the whole ConfigMap of the policy that the label names"),
            format!(
                "variables.volumes.exists(v, v.name == '{POLICY_VOLUME}' &&\n  \
                 v.?configMap.?name.orValue('') == '{}' + variables.policy &&\n  \
                 !has(v.configMap.items) && !v.configMap.?optional.orValue(false))",
                object_name("")
            ),
        ),
    ]
}
