//! Requirements that the sidecar's or the gateway's container ("our container") is as the compiler wrote it, and reads
//! the policy that the pod's label names.

use egress_tiers::UpstreamProxy;
use serde_json::{Value, json};

use super::row::{Cel, Context, OnInject, Requirement};
use crate::format::cel::{all_containers, strings};
use crate::format::json::{is_set, items, list, text};
use crate::spec::container::{HEALTH_PATH, PROXY_AUTH_VARIABLE, SIDECAR_NAME, runs_accepted_image, state_arguments};
use crate::spec::decryption::{CA_FOLDER, CREDENTIALS_FOLDER, CaOrigin, Decryption, TRUST_FOLDER};
use crate::spec::layout::PodRole::{Client, Gateway, Sidecar};
use crate::spec::names::{GATEWAY_LABEL, SIDECAR_LABEL, object_name};
use crate::spec::pod::{drops_capability, label_pointer, volume};
use crate::spec::problem::Problem;
use crate::spec::runtime::{API_PORT, USER};
use crate::spec::settings::ContainerSettings;
use crate::spec::volumes::{
    CA_VOLUME, CLAIM_VOLUME, CREDENTIAL_VOLUME_PREFIX, POLICY_FOLDER, POLICY_VOLUME, SERVICE_ACCOUNT_FOLDER,
    STATE_FOLDER, STATE_VOLUME, TOKEN_FOLDER, TOKEN_VOLUME, TRUST_VOLUME,
};
use crate::spec::{claim, gateway, sidecar};

pub(super) const RESTORE_HELP: &str = "restore what `egress-compile` generates";
const DEFAULT_TERMINATION_LOG: &str = "/dev/termination-log";

pub(super) const ROWS: &[Requirement] = &[
    Requirement {
        id: "image",
        roles: &[Sidecar, Gateway],
        on_inject: OnInject::Generates,
        message: |context| format!("the {}'s image must be {}", context.container_noun(), context.images.join(" or ")),
        check: |pod, context| {
            let mut containers = own_containers(pod, context);
            containers.retain(|(_, container)| !runs_accepted_image(container, context.images));
            let problem = |(at, container): (String, &Value)| {
                let (word, expected) = (context.container_noun(), context.images.join(" or "));
                let message = format!("the {word} runs the image {}, not {expected}", text(container, "/image"));
                Problem::new(at + "/image", message, "check the image, and the value of `--image`")
            };
            containers.into_iter().map(problem).collect()
        },
        cel: |context| {
            require_of_our_container(context, &[&format!("c.?image.orValue('') in {}", strings(context.images))])
        },
    },
    Requirement {
        id: "sidecar-arguments",
        roles: &[Sidecar],
        on_inject: OnInject::Generates,
        message: |context| unaltered_message(context, "arguments"),
        check: |pod, context| {
            let expected = sidecar::arguments(&settings_for_pod(pod, context));
            check_field(pod, context, "args", |container| list(container, "/args") == expected)
        },
        cel: |context| {
            require_of_our_container(
                context,
                &[&format!("c.?args.orValue([]) == {}", arguments_cel(context, sidecar::arguments))],
            )
        },
    },
    Requirement {
        id: "forbidden-fields",
        roles: &[Sidecar, Gateway],
        on_inject: OnInject::Generates,
        message: |context| {
            format!("the {} may not have {}", context.container_noun(), forbidden_fields(context).join(", "))
        },
        check: |pod, context| {
            let check = |field| check_field(pod, context, field, |container| !is_set(container, &format!("/{field}")));
            forbidden_fields(context).into_iter().flat_map(check).collect()
        },
        cel: |context| {
            let absent: Vec<String> =
                forbidden_fields(context).iter().map(|field| format!("!has(c.{field})")).collect();
            require_of_our_container(context, &absent.iter().map(String::as_str).collect::<Vec<_>>())
        },
    },
    // The kubelet mounts a file at this path, which could hide a file that our program reads.
    Requirement {
        id: "termination-message-path",
        roles: &[Sidecar, Gateway],
        on_inject: OnInject::Generates,
        message: |context| unaltered_message(context, "terminationMessagePath"),
        check: |pod, context| {
            check_field(pod, context, "terminationMessagePath", |container| {
                ["", DEFAULT_TERMINATION_LOG].contains(&text(container, "/terminationMessagePath"))
            })
        },
        cel: |context| {
            let path = DEFAULT_TERMINATION_LOG;
            require_of_our_container(context, &[&format!("c.?terminationMessagePath.orValue('{path}') == '{path}'")])
        },
    },
    // If the upstream proxy needs no credentials, `forbidden-fields` forbids `env` altogether.
    Requirement {
        id: "only-proxy-auth-variable",
        roles: &[Sidecar, Gateway],
        on_inject: OnInject::Generates,
        message: |context| unaltered_message(context, "env"),
        check: |pod, context| {
            let Some(secret) = context.settings.proxy_auth_secret() else { return Vec::new() };
            let is_proxy_auth = |variable: &Value| {
                ["/name", "/valueFrom/secretKeyRef/name", "/valueFrom/secretKeyRef/key"].map(|at| text(variable, at))
                    == [PROXY_AUTH_VARIABLE, secret, UpstreamProxy::AUTH_KEY]
            };
            check_field(pod, context, "env", |container| list(container, "/env").iter().all(is_proxy_auth))
        },
        cel: |context| {
            let Some(secret) = context.settings.proxy_auth_secret() else { return Cel::Unchecked };
            let condition = format!(
                "c.?env.orValue([]).all(e, e.name == '{PROXY_AUTH_VARIABLE}' &&\n    \
                 e.?valueFrom.?secretKeyRef.?name.orValue('') in {} &&\n    \
                 e.valueFrom.secretKeyRef.key == '{}')",
                strings([secret]),
                UpstreamProxy::AUTH_KEY
            );
            require_of_our_container(context, &[&condition])
        },
    },
    // The kubelet starts the workload only after this probe succeeds.
    Requirement {
        id: "sidecar-startup-probe",
        roles: &[Sidecar],
        on_inject: OnInject::Generates,
        message: |context| unaltered_message(context, "startup probe"),
        check: |pod, context| {
            check_field(pod, context, "startupProbe", |container| {
                text(container, "/startupProbe/httpGet/path") == HEALTH_PATH
                    && container.pointer("/startupProbe/httpGet/port") == Some(&json!(API_PORT))
                    && !is_set(container, "/startupProbe/httpGet/host")
            })
        },
        cel: |context| {
            let conditions = [
                &format!("c.?startupProbe.?httpGet.?path.orValue('') == '{HEALTH_PATH}'"),
                &format!("c.startupProbe.httpGet.port == {API_PORT}"),
                "!has(c.startupProbe.httpGet.host)",
            ];
            require_of_our_container(context, &conditions)
        },
    },
    Requirement {
        id: "sidecar-security-context",
        roles: &[Sidecar],
        on_inject: OnInject::Generates,
        message: |context| unaltered_message(context, "securityContext"),
        check: |pod, context| {
            check_field(pod, context, "securityContext", |container| {
                container.pointer("/securityContext/runAsUser") == Some(&json!(USER))
                    && container.pointer("/securityContext/runAsGroup") == Some(&json!(USER))
                    && is_set(container, "/securityContext/readOnlyRootFilesystem")
                    && !is_set(container, "/securityContext/privileged")
                    && list(container, "/securityContext/capabilities/add") == ["NET_ADMIN"]
                    && drops_capability(container, "ALL")
            })
        },
        cel: |context| {
            let conditions = [
                &format!("c.?securityContext.?runAsUser.orValue(0) == {USER}"),
                &format!("c.securityContext.?runAsGroup.orValue(0) == {USER}"),
                "c.securityContext.?readOnlyRootFilesystem.orValue(false)",
                "!c.securityContext.?privileged.orValue(false)",
                "c.securityContext.?capabilities.?add.orValue([]) == ['NET_ADMIN']",
                "'ALL' in c.securityContext.?capabilities.?drop.orValue([])",
            ];
            require_of_our_container(context, &conditions)
        },
    },
    // The container must mount the policy. It may also mount the API token, the API's state, the claim, the CA, the trust
    // files, the Secrets of credentials and the service account's token, and nothing else.
    Requirement {
        id: "mounts",
        roles: &[Sidecar, Gateway],
        on_inject: OnInject::Generates,
        message: |context| unaltered_message(context, "mounts"),
        check: |pod, context| {
            check_field(pod, context, "volumeMounts", |container| {
                let mounts = list(container, "/volumeMounts");
                mounts.iter().any(|mount| name_and_path(mount) == [POLICY_VOLUME, POLICY_FOLDER])
                    && mounts.iter().all(|mount| is_expected_mount(mount, pod))
            })
        },
        cel: |context| {
            let has_policy =
                format!("c.?volumeMounts.orValue([]).exists(m, {})", mount_cel(POLICY_VOLUME, POLICY_FOLDER));
            require_of_our_container(context, &[&has_policy, &only_expected_mounts_cel()])
        },
    },
    Requirement {
        id: "policy-volume",
        roles: &[Sidecar, Gateway],
        on_inject: OnInject::Generates,
        message: |_| {
            format!("the volume {POLICY_VOLUME} must be the whole ConfigMap of the policy that the label names")
        },
        check: |pod, context| {
            let expected = object_name(text(pod, &label_pointer(policy_label(context))));
            let is_whole_config_map = |volume: &Value| {
                text(volume, "/configMap/name") == expected
                    && !is_set(volume, "/configMap/items")
                    && !is_set(volume, "/configMap/optional")
            };
            if volume(pod, POLICY_VOLUME).is_some_and(is_whole_config_map) {
                return Vec::new();
            }
            let message = format!("the volume `{POLICY_VOLUME}` is not the whole ConfigMap `{expected}`");
            vec![Problem::new("/spec/volumes", message, RESTORE_HELP)]
        },
        cel: |_| {
            Cel::Require(format!(
                "variables.volumes.exists(v, v.name == '{POLICY_VOLUME}' &&\n  \
                 v.?configMap.?name.orValue('') == '{}' + variables.policy &&\n  \
                 !has(v.configMap.items) && !v.configMap.?optional.orValue(false))",
                object_name("")
            ))
        },
    },
];

/// Returns the pod label whose value is the name of the policy that our container enforces.
pub(super) fn policy_label(context: &Context<'_>) -> &'static str {
    match context.role {
        Gateway => GATEWAY_LABEL,
        Sidecar | Client => SIDECAR_LABEL,
    }
}

/// Returns the containers that must be ours, with their JSON pointers. They are the same as those in the CEL variable
/// `sidecar` or `gateway`.
pub(super) fn own_containers<'a>(pod: &'a Value, context: &Context<'_>) -> Vec<(String, &'a Value)> {
    match context.role {
        Gateway => items(pod, "/spec/containers"),
        Sidecar => {
            let init_containers = items(pod, "/spec/initContainers").into_iter();
            init_containers.filter(|(_, container)| text(container, "/name") == SIDECAR_NAME).collect()
        }
        Client => Vec::new(),
    }
}

/// Reports `field` of our container as altered, unless `is_unaltered` is true for the container.
pub(super) fn check_field(
    pod: &Value,
    context: &Context<'_>,
    field: &str,
    is_unaltered: impl Fn(&Value) -> bool,
) -> Vec<Problem> {
    let message = format!("the {}'s `{field}` differs from what `egress-compile` generates", context.container_noun());
    let altered = own_containers(pod, context).into_iter().filter(|(_, container)| !is_unaltered(container));
    altered.map(|(at, _)| Problem::new(format!("{at}/{field}"), &message, RESTORE_HELP)).collect()
}

/// Returns the CEL that requires all `conditions` to be true of our container, which they refer to as `c`.
pub(super) fn require_of_our_container(context: &Context<'_>, conditions: &[&str]) -> Cel {
    Cel::Require(all_containers(context.container_noun(), conditions))
}

pub(super) fn unaltered_message(context: &Context<'_>, part: &str) -> String {
    format!("the {}'s {part} must be as `egress-compile inject` writes", context.container_noun())
}

fn forbidden_fields(context: &Context<'_>) -> Vec<&'static str> {
    let mut fields = match context.role {
        Gateway => gateway::FORBIDDEN_FIELDS.to_vec(),
        Sidecar | Client => sidecar::FORBIDDEN_FIELDS.to_vec(),
    };
    fields.retain(|field| *field != "env" || context.settings.proxy_auth_secret().is_none());
    fields
}

/// Returns the context's settings, with the API token and TLS decryption each turned on or off. Admission does not know
/// a pod's policy, so it infers both from the pod's volumes.
fn settings_with_features(context: &Context<'_>, has_token: bool, decrypts: bool) -> ContainerSettings {
    let ca = match context.role {
        Sidecar => CaOrigin::Generated,
        Gateway | Client => CaOrigin::Provided,
    };
    // Empty names are enough, because the names of the Secrets do not appear in the arguments.
    ContainerSettings {
        token_secret: has_token.then(String::new),
        decryption: decrypts.then(|| Decryption { sources: Default::default(), ca }),
        has_claim_volume: false,
        keeps_api_writes: false,
        ..context.settings.clone()
    }
}

/// Returns the settings whose arguments go with a pod's volumes. [`arguments_cel`] makes the same choice in CEL.
pub(super) fn settings_for_pod(pod: &Value, context: &Context<'_>) -> ContainerSettings {
    ContainerSettings {
        keeps_api_writes: volume(pod, STATE_VOLUME).is_some(),
        has_claim_volume: volume(pod, CLAIM_VOLUME).is_some(),
        ..settings_with_features(context, has_token_volume(pod), volume(pod, CA_VOLUME).is_some())
    }
}

/// Returns an expression for the list of arguments that goes with the pod's volumes.
pub(super) fn arguments_cel(context: &Context<'_>, arguments: fn(&ContainerSettings) -> Vec<String>) -> String {
    let [without_ca, with_ca] = [false, true].map(|decrypts| {
        let [without_token, with_token] =
            [false, true].map(|has_token| strings(arguments(&settings_with_features(context, has_token, decrypts))));
        format!("(size(variables.tokens) == 0\n      ? {without_token}\n      : {with_token})")
    });
    let has_volume = |name: &str| format!("variables.volumes.exists(v, v.name == '{name}')");
    let [state, claim] = [(STATE_VOLUME, state_arguments()), (CLAIM_VOLUME, claim::sidecar_arguments())]
        .map(|(name, arguments)| format!("({} ? {} : [])", has_volume(name), strings(arguments)));
    format!("(!{}\n    ? {without_ca}\n    : {with_ca}) +\n    {state} +\n    {claim}", has_volume(CA_VOLUME))
}

fn has_token_volume(pod: &Value) -> bool {
    volume(pod, TOKEN_VOLUME).is_some_and(|volume| is_set(volume, "/secret"))
}

fn name_and_path(mount: &Value) -> [&str; 2] {
    [text(mount, "/name"), text(mount, "/mountPath")]
}

fn is_expected_mount(mount: &Value, pod: &Value) -> bool {
    let [name, path] = name_and_path(mount);
    let secret = volume(pod, name).and_then(|volume| volume.pointer("/secret/secretName")?.as_str());
    let is_expected_path = match name {
        POLICY_VOLUME => path == POLICY_FOLDER,
        TOKEN_VOLUME => path == TOKEN_FOLDER && has_token_volume(pod),
        STATE_VOLUME => path == STATE_FOLDER,
        CLAIM_VOLUME => path == claim::FOLDER,
        CA_VOLUME => path == CA_FOLDER,
        TRUST_VOLUME => path == TRUST_FOLDER,
        _ => {
            name.starts_with(CREDENTIAL_VOLUME_PREFIX)
                && secret.is_some_and(|secret| path == format!("{CREDENTIALS_FOLDER}/{secret}"))
        }
    };
    !is_set(mount, "/subPath") && !is_set(mount, "/subPathExpr") && (is_expected_path || path == SERVICE_ACCOUNT_FOLDER)
}

/// Returns [`is_expected_mount`] for all mounts of the container `c`, in CEL.
fn only_expected_mounts_cel() -> String {
    let (policy, token) = (mount_cel(POLICY_VOLUME, POLICY_FOLDER), mount_cel(TOKEN_VOLUME, TOKEN_FOLDER));
    let (ca, trust) = (mount_cel(CA_VOLUME, CA_FOLDER), mount_cel(TRUST_VOLUME, TRUST_FOLDER));
    let (state, claim) = (mount_cel(STATE_VOLUME, STATE_FOLDER), mount_cel(CLAIM_VOLUME, claim::FOLDER));
    let credential = format!(
        "m.name.startsWith('{CREDENTIAL_VOLUME_PREFIX}') && variables.sources.exists(v,\n      \
         v.name == m.name && m.mountPath == '{CREDENTIALS_FOLDER}/' + v.secret.secretName)"
    );
    format!(
        "c.volumeMounts.all(m, !has(m.subPath) && !has(m.subPathExpr) && (\n    {policy} ||\n    \
         {token} && size(variables.tokens) > 0 ||\n    {state} ||\n    {claim} ||\n    \
         {ca} ||\n    {trust} ||\n    {credential} ||\n    \
         m.mountPath == '{SERVICE_ACCOUNT_FOLDER}'))"
    )
}

fn mount_cel(volume: &str, folder: &str) -> String {
    format!("m.name == '{volume}' && m.mountPath == '{folder}'")
}
