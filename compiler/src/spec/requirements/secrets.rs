//! Requirements that a workload does not use the Secrets that are meant for the sidecar or the gateway.

use std::collections::BTreeSet;

use serde_json::Value;

use super::row::{Cel, Context, OnInject, Requirement};
use crate::format::cel::strings;
use crate::format::json::{items, list, text};
use crate::spec::decryption::Decryption;
use crate::spec::layout::PodRole::{Client, Gateway, Sidecar};
use crate::spec::pod::workload_containers;
use crate::spec::problem::Problem;
use crate::spec::volumes::{CREDENTIAL_VOLUME_PREFIX, TOKEN_VOLUME, is_decryption_secret};

const TOKEN_LEAK: &str = "with the sidecar's token, the workload could rewrite its own policy";
const SEPARATE_SECRET: &str = "put the values that the workload needs in another Secret";

pub(super) const ROWS: &[Requirement] = &[
    Requirement {
        id: "token-secret-unused",
        roles: &[Sidecar, Client],
        on_inject: OnInject::Refuses,
        message: |_| TOKEN_LEAK.to_owned(),
        check: |pod, context| {
            // In a pod without the sidecar, a volume with this name is the user's own.
            let mut secrets = if context.role.has_sidecar() {
                secrets_of_volumes(pod, |name| name == TOKEN_VOLUME)
            } else {
                BTreeSet::new()
            };
            secrets.extend(context.settings.token_secret.as_deref());
            forbid_uses(pod, secrets, TOKEN_LEAK)
        },
        cel: |context| {
            require_unless_client(context, unused_cel(&token_volume_cel(), "variables.tokens", "variables.others"))
        },
    },
    Requirement {
        id: "credential-secrets-unused",
        roles: &[Sidecar, Client],
        on_inject: OnInject::Refuses,
        message: |_| "a Secret that holds a credential is not for the workload".to_owned(),
        check: |pod, context| {
            let mut secrets = secrets_of_volumes(pod, is_decryption_secret);
            secrets.extend(context.settings.decryption.iter().flat_map(Decryption::secrets));
            forbid_uses(
                pod,
                secrets,
                "this Secret contains a credential or the CA's key, which the workload must never have",
            )
        },
        cel: |context| {
            let is_exempt = format!("v.name.startsWith('{CREDENTIAL_VOLUME_PREFIX}')");
            let secrets = "variables.sources.map(v, v.secret.secretName)";
            require_unless_client(context, unused_cel(&is_exempt, secrets, "variables.others"))
        },
    },
    Requirement {
        id: "proxy-auth-secret-unused",
        roles: &[Sidecar, Client],
        on_inject: OnInject::Refuses,
        message: |_| "the Secret that logs in to the company's proxy is not for the workload".to_owned(),
        check: |pod, context| {
            let message =
                "this Secret contains the credentials for the upstream proxy, which the workload must never have";
            forbid_uses(pod, context.settings.proxy_auth_secret(), message)
        },
        cel: |context| {
            let Some(secret) = context.settings.proxy_auth_secret() else { return Cel::Unchecked };
            let unused_by = |containers| unused_cel(&token_volume_cel(), &strings([secret]), containers);
            match context.role {
                Sidecar | Gateway => Cel::Require(unused_by("variables.others")),
                Client => Cel::Forbid(format!("!{}", unused_by("(variables.containers + variables.initContainers)"))),
            }
        },
    },
];

/// Admission learns the names of the token's and the credentials' Secrets from our container's volumes. A client pod
/// has no such volumes, so admission cannot check it.
fn require_unless_client(context: &Context<'_>, expression: String) -> Cel {
    match context.role {
        Sidecar | Gateway => Cel::Require(expression),
        Client => Cel::Unchecked,
    }
}

/// Returns the names of the Secrets behind the volumes whose names `is_wanted` accepts.
fn secrets_of_volumes(pod: &Value, is_wanted: fn(&str) -> bool) -> BTreeSet<&str> {
    let volumes = list(pod, "/spec/volumes").iter().filter(|volume| is_wanted(text(volume, "/name")));
    volumes.filter_map(|volume| volume.pointer("/secret/secretName")?.as_str()).collect()
}

fn forbid_uses<'a>(pod: &Value, secrets: impl IntoIterator<Item = &'a str>, message: &str) -> Vec<Problem> {
    let secrets: Vec<&str> = secrets.into_iter().collect();
    let mut references = secret_references(pod);
    references.retain(|at| pod.pointer(at).and_then(Value::as_str).is_some_and(|name| secrets.contains(&name)));
    references.into_iter().map(|at| Problem::new(at, message, SEPARATE_SECRET)).collect()
}

/// Returns the JSON pointers of all fields through which a workload container could use a Secret.
fn secret_references(pod: &Value) -> Vec<String> {
    let in_each_item = |at: String, field: &'static str| items(pod, &at).into_iter().map(move |(at, _)| at + field);
    let containers = workload_containers(pod);
    let is_only_for_our_container = |volume: &Value| {
        let name = text(volume, "/name");
        let mut mounts = containers.iter().flat_map(|(_, container)| list(container, "/volumeMounts"));
        (name == TOKEN_VOLUME || is_decryption_secret(name)) && mounts.all(|mount| text(mount, "/name") != name)
    };
    let mut references = Vec::new();
    for (at, _) in items(pod, "/spec/volumes").into_iter().filter(|(_, volume)| !is_only_for_our_container(volume)) {
        references.extend(in_each_item(format!("{at}/projected/sources"), "/secret/name"));
        references.push(at + "/secret/secretName");
    }
    for (at, _) in &containers {
        references.extend(in_each_item(format!("{at}/env"), "/valueFrom/secretKeyRef/name"));
        references.extend(in_each_item(format!("{at}/envFrom"), "/secretRef/name"));
    }
    references
}

fn token_volume_cel() -> String {
    format!("v.name == '{TOKEN_VOLUME}'")
}

/// Returns an expression that is true if no volume and none of `containers` refers to one of `secrets`. It skips the
/// volumes `v` for which `is_exempt` is true. All three arguments are CEL expressions.
fn unused_cel(is_exempt: &str, secrets: &str, containers: &str) -> String {
    format!(
        "{secrets}.all(token,\n  \
         variables.volumes.all(v, {is_exempt} ||\n    \
         v.?secret.?secretName.orValue('') != token &&\n    \
         v.?projected.?sources.orValue([]).all(s, s.?secret.?name.orValue('') != token)) &&\n  \
         {containers}.all(c,\n    \
         c.?env.orValue([]).all(e, e.?valueFrom.?secretKeyRef.?name.orValue('') != token) &&\n    \
         c.?envFrom.orValue([]).all(e, e.?secretRef.?name.orValue('') != token)))"
    )
}
