//! Requirements that a pod's claim reaches the container that enforces it, and that the workload cannot change it.
//!
//! No label marks a gateway's client, so admission checks most of these on any pod. That also keeps the other
//! requirements from applying when a claim changes: a pod that was admitted with an earlier image can still be claimed.

use egress_policy::Claim;
use serde_json::Value;

use super::cel_variables::is_gateway_account;
use super::own_container::{RESTORE_HELP, own_containers};
use super::row::{Cel, Context, OnInject, Requirement};
use crate::format::json::{is_set, items, list, text};
use crate::spec::claim::{self, POD_UID_FIELD, POD_UID_FLAG, POD_UID_VARIABLE, pod_uid_argument};
use crate::spec::container::START_GATE_NAME;
use crate::spec::layout::PodRole::{Client, Gateway, Sidecar};
use crate::spec::names::{GATEWAY_ACCOUNT_SUFFIX, GATEWAY_LABEL, SIDECAR_LABEL, object_name};
use crate::spec::pod::volume;
use crate::spec::problem::Problem;
use crate::spec::volumes::{CLAIM_VOLUME, STATE_VOLUME};

const GATEWAY_ACCOUNT: &str =
    "a gateway's service account can read every pod of the namespace, and is not for workloads";
const UNCHANGED: &str = "variables.claim == variables.oldClaim";

pub(super) const ROWS: &[Requirement] = &[
    // With any other source, a sidecar under `claims: optional` would see no claim, and give the pod the pool's policy.
    Requirement {
        id: "claim-volume",
        roles: &[Sidecar, Gateway],
        on_inject: OnInject::Generates,
        message: |_| format!("the volume {CLAIM_VOLUME} must contain only the annotation {}", Claim::ANNOTATION),
        check: |pod, context| {
            check_volume(pod, context, CLAIM_VOLUME, |volume| {
                matches!(list(volume, "/downwardAPI/items"), [file]
                    if text(file, "/path") == claim::FILE && text(file, "/fieldRef/fieldPath") == claim::field_path())
            })
        },
        cel: |context| {
            let is_annotation = format!(
                "size(v.?downwardAPI.?items.orValue([])) == 1 && v.downwardAPI.items[0].path == '{}' &&\n  \
                 v.downwardAPI.items[0].?fieldRef.?fieldPath.orValue('') == {}",
                claim::FILE,
                Value::from(claim::field_path())
            );
            volume_cel(context, CLAIM_VOLUME, &is_annotation)
        },
    },
    // Any other kind of volume could already contain a policy, which the container would take for an API write.
    Requirement {
        id: "state-volume",
        roles: &[Sidecar, Gateway],
        on_inject: OnInject::Generates,
        message: |_| format!("the volume {STATE_VOLUME} must be an emptyDir"),
        check: |pod, context| check_volume(pod, context, STATE_VOLUME, |volume| is_set(volume, "/emptyDir")),
        cel: |context| volume_cel(context, STATE_VOLUME, "has(v.emptyDir)"),
    },
    Requirement {
        id: "gate-sends-own-uid",
        roles: &[Client],
        on_inject: OnInject::Generates,
        message: |_| {
            format!("the start gate's {POD_UID_FLAG} must be the pod's own UID, as `egress-compile inject` writes")
        },
        check: |pod, _| {
            let mut gates = items(pod, "/spec/initContainers");
            gates.retain(|(_, container)| text(container, "/name") == START_GATE_NAME && !sends_own_uid(container));
            let message = "the start gate does not take the pod's UID from the downward API";
            gates.into_iter().map(|(at, _)| Problem::new(at + "/args", message, RESTORE_HELP)).collect()
        },
        cel: |_| {
            Cel::RequireOfAnyPod(format!(
                "variables.gates.all(c, c.?args.orValue([]).all(a, !a.startsWith('{POD_UID_FLAG}') ||\n  \
                 a == '{}' && size(c.?env.orValue([])) > 0 &&\n  \
                 c.env.exists(e, e.name == '{POD_UID_VARIABLE}') && c.env.all(e, e.name != '{POD_UID_VARIABLE}' ||\n    \
                 e.?valueFrom.?fieldRef.?fieldPath.orValue('') == '{POD_UID_FIELD}')))",
                pod_uid_argument()
            ))
        },
    },
    Requirement {
        id: "gateway-account-unused",
        roles: &[Sidecar, Client],
        on_inject: OnInject::Refuses,
        message: |_| GATEWAY_ACCOUNT.to_owned(),
        check: |pod, _| {
            // The API server copies the deprecated field to the other one before admission.
            let uses_account = |at: &&str| {
                text(pod, at).starts_with(&object_name("")) && text(pod, at).ends_with(GATEWAY_ACCOUNT_SUFFIX)
            };
            let field = ["/spec/serviceAccountName", "/spec/serviceAccount"].into_iter().find(uses_account);
            Vec::from_iter(field.map(|at| Problem::new(at, GATEWAY_ACCOUNT, "use another service account")))
        },
        // The validating policy for the gateway's label ensures that a pod with that label runs only the gateway. A pod
        // that had the account before this check existed must still accept status updates and the removal of finalizers.
        cel: |_| {
            Cel::RequireOfAnyPod(format!(
                "!{} ||\nobject.metadata.?labels[?'{GATEWAY_LABEL}'].hasValue() ||\n\
                 oldObject != null && !oldObject.metadata.?labels[?'{GATEWAY_LABEL}'].hasValue()",
                is_gateway_account("variables.account")
            ))
        },
    },
    // `inject` knows the policy, so it refuses such a claim by itself, with a better message.
    Requirement {
        id: "claim-is-enforced",
        roles: &[Sidecar, Client],
        on_inject: OnInject::Generates,
        message: |_| {
            "nothing would enforce this pod's claim; inject the pod with a policy that has `claims`".to_owned()
        },
        check: |_, _| Vec::new(),
        cel: |_| {
            Cel::RequireOfAnyPod(format!(
                "{UNCHANGED} || variables.claim == '' ||\n\
                 object.metadata.?labels[?'{SIDECAR_LABEL}'].hasValue() &&\n  \
                 variables.pod.?volumes.orValue([]).exists(v, v.name == '{CLAIM_VOLUME}') ||\n\
                 variables.gates.exists(c, '{}' in c.?args.orValue([]))",
                pod_uid_argument()
            ))
        },
    },
    // Only admission sees who makes a request, and the pod as it was before.
    Requirement {
        id: "claim-not-set-by-workload",
        roles: &[Sidecar, Client],
        on_inject: OnInject::Generates,
        message: |_| "a pod's own service account may not write its claim; give the writer another account".to_owned(),
        check: |_, _| Vec::new(),
        cel: |_| {
            Cel::RequireOfAnyPod(format!(
                "{UNCHANGED} ||\n\
                 request.userInfo.username != 'system:serviceaccount:' + request.namespace + ':' + variables.account"
            ))
        },
    },
    // Admission does not know whether the policy has `claims: optional`, under which a removal widens the pod.
    Requirement {
        id: "claim-not-removed",
        roles: &[Sidecar, Client],
        on_inject: OnInject::Generates,
        message: |_| {
            "a claim cannot be removed; replace it, or deny everything with `egress-compile release`".to_owned()
        },
        check: |_, _| Vec::new(),
        cel: |_| Cel::RequireOfAnyPod(format!("{UNCHANGED} || variables.claim != ''")),
    },
];

/// Reports the volume with this name, if the pod has it, unless it has the expected source and our container mounts it.
fn check_volume(
    pod: &Value,
    context: &Context<'_>,
    name: &str,
    has_expected_source: fn(&Value) -> bool,
) -> Vec<Problem> {
    let mounts_it = |(_, container): &(String, &Value)| {
        list(container, "/volumeMounts").iter().any(|mount| text(mount, "/name") == name)
    };
    let is_unaltered = |volume| has_expected_source(volume) && own_containers(pod, context).iter().all(mounts_it);
    if volume(pod, name).is_none_or(is_unaltered) {
        return Vec::new();
    }
    let message = format!("the volume `{name}` differs from what `egress-compile` generates");
    vec![Problem::new("/spec/volumes", message, RESTORE_HELP)]
}

/// Returns [`check_volume`] in CEL. `has_expected_source` is an expression about the volume `v`.
fn volume_cel(context: &Context<'_>, name: &str, has_expected_source: &str) -> Cel {
    Cel::Require(format!(
        "variables.volumes.all(v, v.name != '{name}' ||\n  {has_expected_source} &&\n  \
         variables.{}.all(c, c.?volumeMounts.orValue([]).exists(m, m.name == '{name}')))",
        context.container_noun()
    ))
}

/// Returns whether a start gate sends either no UID, or the one that the kubelet gives it.
fn sends_own_uid(gate: &Value) -> bool {
    let mut variables =
        list(gate, "/env").iter().filter(|variable| text(variable, "/name") == POD_UID_VARIABLE).peekable();
    let has_own_uid = variables.peek().is_some()
        && variables.all(|variable| text(variable, "/valueFrom/fieldRef/fieldPath") == POD_UID_FIELD);
    let mut arguments = list(gate, "/args").iter().map(|argument| text(argument, ""));
    arguments.all(|argument| !argument.starts_with(POD_UID_FLAG) || (argument == pod_uid_argument() && has_own_uid))
}
