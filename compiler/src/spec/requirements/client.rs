//! Requirements on a pod that only its NetworkPolicy restricts: a gateway's client, or a pod that has only a tier.
//!
//! No label marks such a pod, so the ValidatingAdmissionPolicies never see it. The MutatingAdmissionPolicy checks the
//! pod while injecting it.

use egress_policy::Code;
use serde_json::Value;

use super::pod_checks::{
    GVISOR, check_containers, check_nameservers, forbid_capabilities, forbid_flag, forbid_labels, forbid_privileged,
};
use super::row::{Cel, OnInject, Requirement};
use crate::format::cel::strings;
use crate::format::json::text;
use crate::spec::container::START_GATE_NAME;
use crate::spec::layout::PodRole::Client;
use crate::spec::names::{GATEWAY_LABEL, SIDECAR_LABEL};
use crate::spec::pod::{adds_capability, runtime_class_contains, undropped_capabilities, workload_containers};
use crate::spec::problem::Problem;
use crate::spec::start_gate::{is_gate, is_gate_cel};

const HOST_NETWORK: &str = "NetworkPolicy does not apply on the node's network";
const HOST_PID: &str = "the workload could reach the node's processes, and their networks";
const PRIVILEGED: &str = "a privileged container could leave the pod's network";
const ONLY_RESOLVER: &str = "the gateway must be the pod's only resolver";
/// A runtime class whose name contains one of these words has its own kernel, to which privileges are confined.
const SANDBOXED_RUNTIMES: [&str; 3] = ["gvisor", "runsc", "kata"];

pub(super) const ROWS: &[Requirement] = &[
    Requirement {
        id: "client-host-network",
        roles: &[Client],
        on_inject: OnInject::Refuses,
        message: |_| format!("with hostNetwork, {HOST_NETWORK}"),
        check: |pod, _| forbid_flag(pod, "hostNetwork", HOST_NETWORK),
        cel: |_| Cel::Forbid("dyn(object.spec).?hostNetwork.orValue(false)".to_owned()),
    },
    Requirement {
        id: "client-host-pid",
        roles: &[Client],
        on_inject: OnInject::Refuses,
        message: |_| format!("with hostPID, {HOST_PID}"),
        check: |pod, _| forbid_flag(pod, "hostPID", HOST_PID),
        cel: |_| Cel::Forbid("dyn(object.spec).?hostPID.orValue(false)".to_owned()),
    },
    // `inject` removes the sidecar's label when it sets a pod's labels. It refuses the gateway's label in every layout.
    Requirement {
        id: "client-labels",
        roles: &[Client],
        on_inject: OnInject::Repairs,
        message: |_| {
            format!("a workload of the gateway layout has neither {GATEWAY_LABEL} nor {SIDECAR_LABEL} as a label")
        },
        check: |pod, _| forbid_labels(pod, &[GATEWAY_LABEL, SIDECAR_LABEL], "lets the pod connect without the gateway"),
        cel: |_| {
            Cel::Forbid(format!("{}.exists(k, k in object.metadata.labels)", strings([GATEWAY_LABEL, SIDECAR_LABEL])))
        },
    },
    Requirement {
        id: "client-not-privileged",
        roles: &[Client],
        on_inject: OnInject::Refuses,
        message: |_| PRIVILEGED.to_owned(),
        check: |pod, _| {
            if runtime_class_contains(pod, &SANDBOXED_RUNTIMES) {
                return Vec::new();
            }
            forbid_privileged(pod, PRIVILEGED, "remove it, or run the pod under gVisor or Kata")
        },
        cel: |_| {
            Cel::Forbid(format!(
                "!dyn(object.spec).?runtimeClassName.orValue('').matches('(?i){}') &&\n    \
                 (variables.containers + variables.initContainers).exists(c,\n      \
                 c.?securityContext.?privileged.orValue(false))",
                SANDBOXED_RUNTIMES.join("|")
            ))
        },
    },
    Requirement {
        id: "gateway-is-only-resolver",
        roles: &[Client],
        on_inject: OnInject::Refuses,
        message: |_| ONLY_RESOLVER.to_owned(),
        check: |pod, context| {
            check_nameservers(
                pod,
                context,
                ONLY_RESOLVER,
                "remove it; the gateway forwards lookups to the cluster's DNS",
            )
        },
        cel: |_| {
            let expression = "'nameservers' in variables.route &&\n    \
                dyn(object.spec).?dnsConfig.?nameservers.orValue([]).exists(n, !(n in variables.route.nameservers))";
            Cel::Forbid(expression.to_owned())
        },
    },
    Requirement {
        id: "start-gate-name-is-free",
        roles: &[Client],
        on_inject: OnInject::Refuses,
        message: |_| format!("the start gate needs the name {START_GATE_NAME}"),
        check: |pod, context| {
            let takes_the_name = |(at, container): &(String, &Value)| {
                let is_our_gate = at.starts_with("/spec/initContainers") && is_gate(container);
                context.settings.has_start_gate && text(container, "/name") == START_GATE_NAME && !is_our_gate
            };
            let problem = |(at, _): (String, &Value)| {
                Problem::new(at + "/name", "the start gate needs this name", "use another name")
            };
            workload_containers(pod).into_iter().filter(takes_the_name).map(problem).collect()
        },
        cel: |context| {
            if !context.settings.has_start_gate {
                return Cel::Unchecked;
            }
            Cel::Forbid(format!(
                "variables.containers.exists(c, c.name == '{START_GATE_NAME}') || \
                 variables.initContainers.exists(c,\n    \
                 c.name == '{START_GATE_NAME}' && !({}))",
                is_gate_cel()
            ))
        },
    },
    // Only gVisor is exempt. Under Kata, a container with these capabilities can make the guest kernel send any packet.
    Requirement {
        id: "client-added-capabilities",
        roles: &[Client],
        on_inject: OnInject::Warns,
        message: |_| "a container should add no capability that lets it spoof another pod's IP address".to_owned(),
        check: |pod, _| {
            if runtime_class_contains(pod, &GVISOR) {
                return Vec::new();
            }
            let (risk, help) = ("pose as another pod to some CNIs", "remove it, or run the pod under gVisor");
            let problems = forbid_capabilities(pod, risk, help).into_iter();
            problems.map(|problem| problem.with_code(Code::NotEnforced)).collect()
        },
        // A mutating policy cannot warn.
        cel: |_| Cel::Unchecked,
    },
    // Runtimes grant NET_RAW by default. With it, a pod can pose as its gateway to a CNI that trusts source addresses.
    Requirement {
        id: "client-drops-net-raw",
        roles: &[Client],
        on_inject: OnInject::Repairs,
        message: |_| "a container must drop NET_RAW, unless it adds it explicitly".to_owned(),
        check: |pod, _| {
            check_containers(pod, |container| {
                if !undropped_capabilities(container).contains(&"NET_RAW") || adds_capability(container, "NET_RAW") {
                    return Vec::new();
                }
                let message = format!("the container {} does not drop NET_RAW", text(container, "/name"));
                vec![Problem::new("/securityContext", message, "run `egress-compile inject`")]
            })
        },
        // The mutating policy drops the capability, as `inject` does.
        cel: |_| Cel::Unchecked,
    },
];
