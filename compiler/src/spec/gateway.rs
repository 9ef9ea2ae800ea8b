//! The gateway's container and pod.

use egress_policy::CompiledPolicy;
use egress_policy::sidecar_ports::{API, CANARY};
use egress_tiers::Resources;
use k8s_openapi::api::core::v1::{
    Container, PodSecurityContext, PodSpec, Probe, SecurityContext, Sysctl, TCPSocketAction, TopologySpreadConstraint,
};
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;
use serde_json::Value;

use super::claim::WATCH_FLAG;
use super::container::{self, GATEWAY_NAME};
use super::names::{GATEWAY_LABEL, gateway_account_name, gateway_labels};
use super::settings::ContainerSettings;
use super::{pod, resources, selector, volumes};
use crate::format::json::{is_set, list, text};

pub(crate) const MODE_ARGUMENTS: [&str; 2] = ["--mode", "gateway"];
pub(crate) const ADDRESS_FLAG: &str = "--gateway-address";
/// This sysctl lets a process without capabilities listen on ports 53, 80 and 443. Kubernetes classes it as safe.
pub(crate) const LOW_PORTS_SYSCTL: &str = "net.ipv4.ip_unprivileged_port_start";
/// After SIGTERM, the gateway keeps serving its open connections for up to 25 seconds.
pub(crate) const GRACE_SECONDS: u32 = 30;
/// The gateway must not have these fields. Each could run another command in its container, or change a setting.
pub(crate) const FORBIDDEN_FIELDS: [&str; 7] =
    ["command", "env", "envFrom", "lifecycle", "startupProbe", "volumeDevices", "workingDir"];

/// Returns the arguments that every gateway starts with. `--watch-pods`, `--canary-addr` and `--gateway-address` may
/// follow them, in that order.
pub(crate) fn leading_arguments(settings: &ContainerSettings) -> Vec<String> {
    let mode = Vec::from(MODE_ARGUMENTS.map(str::to_owned));
    [mode, container::policy_arguments(), container::settings_arguments(settings)].concat()
}

pub(crate) fn canary_arguments() -> [String; 2] {
    ["--canary-addr".to_owned(), format!(":{CANARY}")]
}

/// Returns the spec of a gateway's pods. `resources` replaces the default resources.
pub(crate) fn pod_spec(
    policy: &CompiledPolicy,
    settings: &ContainerSettings,
    resources: Option<&Resources>,
) -> PodSpec {
    let (address, watches_pods) = (policy.gateway_address(), policy.claims().is_some());
    let low_ports = Sysctl { name: LOW_PORTS_SYSCTL.to_owned(), value: "0".to_owned() };
    let security_context = PodSecurityContext {
        run_as_non_root: Some(true),
        seccomp_profile: Some(container::default_seccomp_profile()),
        sysctls: address.map(|_| vec![low_ports]),
        ..PodSecurityContext::default()
    };
    let across_nodes = TopologySpreadConstraint {
        max_skew: 1,
        topology_key: "kubernetes.io/hostname".to_owned(),
        when_unsatisfiable: "ScheduleAnyway".to_owned(),
        label_selector: Some(selector::match_labels(&gateway_labels(policy.name()))),
        ..TopologySpreadConstraint::default()
    };
    let account = watches_pods.then(|| gateway_account_name(policy.name()));
    PodSpec {
        // The API server fills either field from the other, so `kubectl apply` can remove the account only if it set both.
        service_account: account.clone(),
        service_account_name: account,
        automount_service_account_token: Some(watches_pods),
        enable_service_links: Some(false),
        termination_grace_period_seconds: Some(GRACE_SECONDS.into()),
        node_selector: Some([("kubernetes.io/os".to_owned(), "linux".to_owned())].into()),
        security_context: Some(security_context),
        topology_spread_constraints: Some(vec![across_nodes]),
        containers: vec![container(policy, settings, resources.unwrap_or(&resources::gateway_default()))],
        volumes: Some(volumes::volumes(policy.name(), settings)),
        ..PodSpec::default()
    }
}

/// The container declares no `ports`, so that a change to the ports in a policy does not restart the pods.
fn container(policy: &CompiledPolicy, settings: &ContainerSettings, resources: &Resources) -> Container {
    let mut arguments = leading_arguments(settings);
    if policy.claims().is_some() {
        arguments.push(WATCH_FLAG.to_owned());
    }
    if settings.has_start_gate {
        arguments.extend(canary_arguments());
    }
    if let Some(address) = policy.gateway_address() {
        arguments.extend([ADDRESS_FLAG.to_owned(), address.to_string()]);
    }
    // The liveness probe does not use the health endpoint, which fails while the gateway drains.
    let liveness_probe = Probe {
        tcp_socket: Some(TCPSocketAction { port: IntOrString::Int(API.into()), host: None }),
        period_seconds: Some(10),
        timeout_seconds: Some(5),
        failure_threshold: Some(6),
        ..Probe::default()
    };
    // The pod's security context sets the two fields that are cleared here.
    let security_context =
        SecurityContext { run_as_non_root: None, seccomp_profile: None, ..container::restricted_security_context() };
    Container {
        readiness_probe: Some(Probe { period_seconds: Some(2), timeout_seconds: Some(2), ..container::health_probe() }),
        liveness_probe: Some(liveness_probe),
        security_context: Some(security_context),
        resources: Some(resources::to_requirements(resources).unwrap_or_default()),
        ..container::enforcer(GATEWAY_NAME, arguments, settings)
    }
}

/// Returns whether a pod has exactly one container, counting init and ephemeral containers.
pub(crate) fn has_one_container(pod: &Value) -> bool {
    let counts =
        ["/spec/containers", "/spec/initContainers", "/spec/ephemeralContainers"].map(|at| list(pod, at).len());
    counts == [1, 0, 0]
}

/// Returns the name of the policy whose gateway a pod runs, or `None` if the pod runs anything else.
///
/// This only tells a gateway from a workload. The [requirements](super::requirements) decide whether it is unaltered.
pub(crate) fn policy_of(pod: &Value) -> Option<&str> {
    let policy = pod.pointer(&pod::label_pointer(GATEWAY_LABEL))?.as_str()?;
    let container = pod.pointer("/spec/containers/0").filter(|_| has_one_container(pod))?;
    let runs_gateway = text(container, "/name") == GATEWAY_NAME
        && [text(container, "/args/0"), text(container, "/args/1")] == MODE_ARGUMENTS
        && !["/command", "/envFrom", "/lifecycle"].iter().any(|at| is_set(container, at));
    runs_gateway.then_some(policy)
}
