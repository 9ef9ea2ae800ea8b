//! Requirements that keep a workload from bypassing or breaking the sidecar in its pod.

use serde_json::Value;

use super::pod_checks::{
    DNS_OPTIONS_CEL, FORBIDDEN_CAPABILITIES, GVISOR, check_containers, check_dns_options, check_nameservers,
    forbid_capabilities, forbid_flag, forbid_flag_cel, forbid_privileged,
};
use super::row::{Cel, OnInject, Requirement};
use crate::format::cel::{all_containers, strings};
use crate::format::json::{items, text};
use crate::spec::container::SIDECAR_NAME;
use crate::spec::layout::PodRole::Sidecar;
use crate::spec::pod::{DROPPED_CAPABILITIES, runtime_class_contains, undropped_capabilities};
use crate::spec::problem::Problem;
use crate::spec::runtime::{PORTS, USER};
use crate::spec::volumes::{self, CA_VOLUME, CREDENTIAL_VOLUME_PREFIX, SIDECAR_VOLUMES};

const HOST_NETWORK: &str =
    "NetworkPolicy does not apply on the node's network, and the sidecar would filter the whole node";
const HOST_PID: &str = "the workload could reach the node's processes, and the sidecar among them";
const SHARED_PROCESSES: &str = "the workload could signal the sidecar and read its files";
const NO_NFTABLES: &str = "gVisor lacks the nftables that the sidecar needs";
const PRIVILEGED: &str = "a privileged container could remove the firewall";

/// Other network sysctls control packet marks, forwarding and connection tracking, on which the firewall depends.
const HARMLESS_SYSCTLS: [&str; 12] = [
    "net.core.somaxconn",
    "net.ipv4.ip_local_port_range",
    "net.ipv4.ip_local_reserved_ports",
    "net.ipv4.ip_unprivileged_port_start",
    "net.ipv4.ping_group_range",
    "net.ipv4.tcp_fin_timeout",
    "net.ipv4.tcp_keepalive_intvl",
    "net.ipv4.tcp_keepalive_probes",
    "net.ipv4.tcp_keepalive_time",
    "net.ipv4.tcp_rmem",
    "net.ipv4.tcp_syncookies",
    "net.ipv4.tcp_wmem",
];

pub(super) const ROWS: &[Requirement] = &[
    Requirement {
        id: "host-network",
        roles: &[Sidecar],
        on_inject: OnInject::Refuses,
        message: |_| format!("with hostNetwork, {HOST_NETWORK}"),
        check: |pod, _| forbid_flag(pod, "hostNetwork", HOST_NETWORK),
        cel: |_| forbid_flag_cel("hostNetwork"),
    },
    Requirement {
        id: "host-pid",
        roles: &[Sidecar],
        on_inject: OnInject::Refuses,
        message: |_| format!("with hostPID, {HOST_PID}"),
        check: |pod, _| forbid_flag(pod, "hostPID", HOST_PID),
        cel: |_| forbid_flag_cel("hostPID"),
    },
    Requirement {
        id: "shared-processes",
        roles: &[Sidecar],
        on_inject: OnInject::Refuses,
        message: |_| format!("with shareProcessNamespace, {SHARED_PROCESSES}"),
        check: |pod, _| forbid_flag(pod, "shareProcessNamespace", SHARED_PROCESSES),
        cel: |_| forbid_flag_cel("shareProcessNamespace"),
    },
    Requirement {
        id: "not-gvisor",
        roles: &[Sidecar],
        on_inject: OnInject::Refuses,
        message: |_| NO_NFTABLES.to_owned(),
        check: |pod, _| {
            let help = "use `layout: gateway`, which needs no privileges in the pod";
            let problem = Problem::new("/spec/runtimeClassName", NO_NFTABLES, help);
            if runtime_class_contains(pod, &GVISOR) { vec![problem] } else { Vec::new() }
        },
        cel: |_| {
            Cel::Require(format!("!variables.pod.?runtimeClassName.orValue('').matches('(?i){}')", GVISOR.join("|")))
        },
    },
    Requirement {
        id: "network-sysctls",
        roles: &[Sidecar],
        on_inject: OnInject::Refuses,
        message: |_| "a network sysctl could weaken the firewall".to_owned(),
        check: |pod, _| {
            let problem = |(at, sysctl): (String, &Value)| {
                let name = text(sysctl, "/name");
                let is_unsafe = name.starts_with("net") && !HARMLESS_SYSCTLS.contains(&name);
                is_unsafe
                    .then(|| Problem::new(at, format!("the sysctl `{name}` could weaken the firewall"), "remove it"))
            };
            items(pod, "/spec/securityContext/sysctls").into_iter().filter_map(problem).collect()
        },
        cel: |_| {
            Cel::Require(format!(
                "variables.pod.?securityContext.?sysctls.orValue([]).all(s, \
                 !s.name.startsWith('net') || s.name in\n  {})",
                strings(HARMLESS_SYSCTLS).replace(", ", ",\n   ")
            ))
        },
    },
    // The sidecar forwards lookups to the pod's nameservers, and opens the firewall to the addresses that they return.
    Requirement {
        id: "trusted-nameservers",
        roles: &[Sidecar],
        on_inject: OnInject::Refuses,
        message: |_| {
            "a nameserver or an odd option in dnsConfig could decide which addresses the allowed names open".to_owned()
        },
        check: |pod, context| {
            let message =
                "this nameserver could open the firewall to any IP address, by returning it for an allowed domain";
            let help = "remove it, or list it under `dns.addresses` in the profile";
            check_nameservers(pod, context, message, help).into_iter().chain(check_dns_options(pod)).collect()
        },
        cel: |context| {
            let allowed = strings(context.nameservers.unwrap_or_default());
            Cel::Require(format!(
                "variables.pod.?dnsConfig.?nameservers.orValue([]).all(n, n in {allowed}) &&\n{DNS_OPTIONS_CEL}"
            ))
        },
    },
    Requirement {
        id: "not-privileged",
        roles: &[Sidecar],
        on_inject: OnInject::Refuses,
        message: |_| PRIVILEGED.to_owned(),
        check: |pod, _| forbid_privileged(pod, PRIVILEGED, "remove `privileged`"),
        cel: |_| require_of_workload(&["!c.?securityContext.?privileged.orValue(false)"]),
    },
    Requirement {
        id: "no-added-capabilities",
        roles: &[Sidecar],
        on_inject: OnInject::Refuses,
        message: |_| format!("only the sidecar may add a capability among {}", FORBIDDEN_CAPABILITIES.join(", ")),
        check: |pod, _| forbid_capabilities(pod, "bypass the firewall", "remove it"),
        cel: |_| {
            require_of_workload(&[&format!(
                "c.?securityContext.?capabilities.?add.orValue([]).all(a,\n    !a.matches('(?i)^(CAP_)?({})$'))",
                FORBIDDEN_CAPABILITIES.join("|")
            )])
        },
    },
    Requirement {
        id: "dropped-capabilities",
        roles: &[Sidecar],
        on_inject: OnInject::Repairs,
        message: |_| format!("every other container must drop ALL, or {}", DROPPED_CAPABILITIES.join(" and ")),
        check: |pod, _| {
            check_containers(pod, |container| {
                let undropped = undropped_capabilities(container).join(" and ");
                let message = format!("the container {} does not drop {undropped}", text(container, "/name"));
                let problem = Problem::new("/securityContext", message, "run `egress-compile inject`");
                if undropped.is_empty() { Vec::new() } else { vec![problem] }
            })
        },
        cel: |_| {
            let (dropped, required) =
                ("c.?securityContext.?capabilities.?drop.orValue([])", strings(DROPPED_CAPABILITIES));
            require_of_workload(&[&format!("'ALL' in {dropped} ||\n  {required}.all(d, d in {dropped})")])
        },
    },
    Requirement {
        id: "sidecar-user-unused",
        roles: &[Sidecar],
        on_inject: OnInject::Refuses,
        message: |_| format!("the user {USER} is the sidecar's"),
        check: |pod, _| {
            let pod_problems = pod.get("spec").map(check_user).unwrap_or_default();
            pod_problems
                .into_iter()
                .map(|problem| problem.under("/spec"))
                .chain(check_containers(pod, check_user))
                .collect()
        },
        cel: |_| {
            let containers_cel =
                all_containers("others", &[&format!("c.?securityContext.?runAsUser.orValue(0) != {USER}")]);
            Cel::Require(format!("variables.pod.?securityContext.?runAsUser.orValue(0) != {USER} &&\n{containers_cel}"))
        },
    },
    Requirement {
        id: "sidecar-ports-unused",
        roles: &[Sidecar],
        on_inject: OnInject::Refuses,
        message: |_| format!("the sidecar listens on the ports {PORTS:?}"),
        check: |pod, _| {
            let problem = |(at, port): (String, &Value)| {
                let taken = PORTS.into_iter().find(|taken| port.get("containerPort") == Some(&Value::from(*taken)))?;
                let message = format!("the sidecar listens on port {taken}");
                Some(Problem::new(at + "/containerPort", message, "use another port"))
            };
            check_containers(pod, |container| items(container, "/ports").into_iter().filter_map(problem).collect())
        },
        cel: |_| require_of_workload(&[&format!("c.?ports.orValue([]).all(p, !(p.containerPort in {PORTS:?}))")]),
    },
    Requirement {
        id: "no-access-to-sidecar",
        roles: &[Sidecar],
        on_inject: OnInject::Refuses,
        message: |_| "no container may target the sidecar, or mount its volumes".to_owned(),
        check: |pod, _| check_containers(pod, check_access_to_sidecar),
        cel: |_| {
            let mounts = format!(
                "c.?volumeMounts.orValue([]).all(m,\n    \
                 !(m.name in {}) &&\n    \
                 !m.name.startsWith('{CREDENTIAL_VOLUME_PREFIX}'))",
                strings(SIDECAR_VOLUMES.into_iter().chain([CA_VOLUME]))
            );
            require_of_workload(&[&format!("c.?targetContainerName.orValue('') != '{SIDECAR_NAME}'"), &mounts])
        },
    },
];

/// Returns the CEL that requires all `conditions` to be true of each container `c` other than the sidecar.
fn require_of_workload(conditions: &[&str]) -> Cel {
    Cel::Require(all_containers("others", conditions))
}

/// Checks the user of a container or of a pod's spec.
fn check_user(container_or_spec: &Value) -> Vec<Problem> {
    const AT: &str = "/securityContext/runAsUser";
    if container_or_spec.pointer(AT) != Some(&Value::from(USER)) {
        return Vec::new();
    }
    vec![Problem::new(AT, format!("the user {USER} is reserved for the sidecar"), "run as another user")]
}

fn check_access_to_sidecar(container: &Value) -> Vec<Problem> {
    let mut problems = Vec::new();
    // The CEL need not check `name`, because the API server refuses two containers with the same name.
    for at in ["/name", "/targetContainerName"].into_iter().filter(|at| text(container, at) == SIDECAR_NAME) {
        problems.push(Problem::new(at, format!("`{SIDECAR_NAME}` is the sidecar's name"), "use another name"));
    }
    for (at, mount) in items(container, "/volumeMounts") {
        let name = text(mount, "/name");
        if volumes::is_private(name) {
            let message = format!("only the sidecar may mount the volume `{name}`");
            problems.push(Problem::new(at + "/name", message, "remove the mount, or rename your volume"));
        }
    }
    problems
}
