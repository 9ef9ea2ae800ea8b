//! Requirements that a pod with the sidecar's or the gateway's label really runs that container. They are needed
//! because the NetworkPolicies allow more to a pod that has one of those labels.

use super::own_container::policy_label;
use super::pod_checks::forbid_labels;
use super::row::{Cel, OnInject, Requirement};
use crate::format::cel::strings;
use crate::format::json::text;
use crate::spec::container::{GATEWAY_NAME, SIDECAR_NAME};
use crate::spec::gateway::has_one_container;
use crate::spec::layout::PodRole::{Gateway, Sidecar};
use crate::spec::names::{GATEWAY_LABEL, SIDECAR_LABEL, TIER_LABEL};
use crate::spec::problem::Problem;

pub(super) const ROWS: &[Requirement] = &[
    // A container's image can be changed, so a pod that looks right now may have run anything before it got the label.
    Requirement {
        id: "label-set-at-creation",
        roles: &[Sidecar, Gateway],
        on_inject: OnInject::Generates,
        message: |context| {
            format!("the label {} cannot be added to a pod or changed; create a new pod", policy_label(context))
        },
        // Only admission sees the pod as it was before an update.
        check: |_, _| Vec::new(),
        cel: |context| {
            let old_value = format!("oldObject.metadata.?labels[?'{}'].orValue('?')", policy_label(context));
            Cel::Require(format!("oldObject == null ||\n{old_value} == variables.policy"))
        },
    },
    Requirement {
        id: "no-tier-label",
        roles: &[Sidecar],
        on_inject: OnInject::Repairs,
        message: |_| format!("the label {TIER_LABEL} would add a tier's rules to the policy's"),
        check: |pod, _| forbid_labels(pod, &[TIER_LABEL], "adds a tier's rules to those of the policy"),
        cel: |_| Cel::Require(format!("!('{TIER_LABEL}' in object.metadata.labels)")),
    },
    Requirement {
        id: "sidecar-starts-first",
        roles: &[Sidecar],
        on_inject: OnInject::Generates,
        message: |_| {
            format!(
                "the first init container must be {SIDECAR_NAME}, with restartPolicy Always; use \
                 `egress-compile inject`"
            )
        },
        check: |pod, _| {
            let first = ["name", "restartPolicy"].map(|key| text(pod, &format!("/spec/initContainers/0/{key}")));
            if first == [SIDECAR_NAME, "Always"] {
                return Vec::new();
            }
            let message = "the first init container is not the sidecar with `restartPolicy: Always`";
            vec![Problem::new("/spec/initContainers", message, "run `egress-compile inject`")]
        },
        cel: |_| {
            Cel::Require(format!(
                "size(variables.init) > 0 && variables.init[0].name == '{SIDECAR_NAME}' &&\n\
                 variables.init[0].?restartPolicy.orValue('') == 'Always'"
            ))
        },
    },
    Requirement {
        id: "no-workload-label",
        roles: &[Gateway],
        on_inject: OnInject::Generates,
        message: |_| format!("the labels {SIDECAR_LABEL} and {TIER_LABEL} are for workloads, not for a gateway"),
        check: |pod, _| forbid_labels(pod, &[SIDECAR_LABEL, TIER_LABEL], "is for workloads, not for a gateway"),
        cel: |_| {
            Cel::Require(format!("{}.all(k, !(k in object.metadata.labels))", strings([SIDECAR_LABEL, TIER_LABEL])))
        },
    },
    Requirement {
        id: "gateway-runs-alone",
        roles: &[Gateway],
        on_inject: OnInject::Generates,
        message: |_| format!("a pod labelled {GATEWAY_LABEL} runs the gateway, and no other container"),
        check: |pod, _| {
            // The CEL accepts any name for the container, but `status` and `audit` find it by its name.
            let is_alone = has_one_container(pod) && text(pod, "/spec/containers/0/name") == GATEWAY_NAME;
            let problem = Problem::new("/spec", "the pod runs a container other than the gateway", "remove it");
            if is_alone { Vec::new() } else { vec![problem] }
        },
        cel: |_| {
            let expression = "size(variables.gateway) == 1 && size(variables.pod.?initContainers.orValue([])) == 0 &&\n\
                              size(variables.pod.?ephemeralContainers.orValue([])) == 0";
            Cel::Require(expression.to_owned())
        },
    },
];
