//! Warns about settings that `inject` accepts, but that may weaken the policy or keep the pod from starting.

use egress_policy::Code;
use egress_tiers::Platform;
use serde_json::Value;

use super::kinds::{self, KNATIVE, SANDBOX_TEMPLATE};
use crate::format::json::{self, child, is_set, items, list, text};
use crate::spec::layout::PodRole;
use crate::spec::names::{BASELINE_LABEL, INJECT_LABEL};
use crate::spec::problem::Problem;

/// Labels and annotations that ask a service mesh for its proxy.
const MESH_KEYS: [&str; 7] = [
    "sidecar.istio.io/inject",
    "istio-injection",
    "istio.io/rev",
    "istio.io/dataplane-mode",
    "linkerd.io/inject",
    "consul.hashicorp.com/connect-inject",
    "kuma.io/sidecar-injection",
];
const MESH_OFF: [&str; 3] = ["false", "disabled", "none"];
/// These annotations make Multus give a pod a network interface from another CNI.
const MULTUS_KEYS: [&str; 2] = ["k8s.v1.cni.cncf.io/networks", "v1.multus-cni.io/default-network"];
pub(crate) const POD_SECURITY: &str = "pod-security.kubernetes.io/enforce";
const VIRTIO_FS_ARGUMENTS: &str = "io.katacontainers.config.hypervisor.virtio_fs_extra_args";
const REQUIRED_SCC: &str = "openshift.io/required-scc";
/// The ingress rule of agent-sandbox's default NetworkPolicy, without its egress rule.
const ROUTER_ONLY: &str = "`spec.networkPolicy: {egress: [], ingress: [{from: [{namespaceSelector: {matchLabels: \
    {kubernetes.io/metadata.name: agent-sandbox-system}}, podSelector: {matchLabels: {app: sandbox-router}}}]}]}`";
/// The advice for a pod in which the sidecar cannot run.
const OR_USE_GATEWAY: &str = "or use `layout: gateway`, which needs no privileges in the pod";

/// Returns the warning, if any, that an object with a pod template gets because of its kind.
pub(super) fn for_workload(object: &Value, role: PodRole) -> Option<Problem> {
    let kind = kinds::of(object);
    if kind == SANDBOX_TEMPLATE {
        return managed_network_policy(object, role);
    }
    if kind.0 == KNATIVE && role.has_sidecar() {
        let message = "Knative does not accept an init container that keeps running, which the sidecar is";
        let help = format!(
            "label the template `{INJECT_LABEL}: <policy's name>`, and apply `egress-compile admission --inject`; \
             {OR_USE_GATEWAY}"
        );
        return Some(Problem::new("/kind", message, help).with_code(Code::SidecarRefused));
    }
    None
}

/// agent-sandbox creates a NetworkPolicy for each template. Its ingress rule is needed, but it must allow no egress.
fn managed_network_policy(template: &Value, role: PodRole) -> Option<Problem> {
    if text(template, "/spec/networkPolicyManagement") == "Unmanaged" {
        return None;
    }
    let consequence = match role {
        PodRole::Sidecar => "so only the sidecar restricts these pods",
        PodRole::Client | PodRole::Gateway => "which these pods then reach directly, whatever their policy says",
    };
    if !is_set(template, "/spec/networkPolicy") {
        let message =
            format!("this template's controller adds a NetworkPolicy that allows the public internet, {consequence}");
        let help =
            format!("NetworkPolicies are additive; keep the router's ingress and allow no egress, with {ROUTER_ONLY}");
        return Some(Problem::new("/kind", message, help));
    }
    let help = "NetworkPolicies are additive; move these rules into the policy, and leave `egress: []`";
    let message =
        "this template's controller adds a NetworkPolicy with these egress rules, in addition to the policy's";
    let at = "/spec/networkPolicy/egress";
    (!list(template, at).is_empty()).then(|| Problem::new(at, message, help))
}

/// Returns the warnings about a Namespace object.
pub(super) fn for_namespace(object: &Value, has_workloads: bool, role: PodRole) -> Vec<Problem> {
    let mut warnings: Vec<Problem> = service_mesh(object, role).into_iter().collect();
    let at = child("/metadata/labels", POD_SECURITY);
    let level = text(object, &at);
    if has_workloads && role.has_sidecar() && ["baseline", "restricted"].contains(&level) {
        let message = format!("Pod Security's level `{level}` refuses the sidecar's NET_ADMIN");
        let help = format!("set it to `privileged`, and add the label `{BASELINE_LABEL}`; {OR_USE_GATEWAY}");
        warnings.push(Problem::new(at, message, help).with_code(Code::SidecarRefused));
    }
    warnings
}

/// Returns the warnings about a pod or a pod template. Their pointers are relative to it.
pub(super) fn for_pod(pod: &Value, platform: Platform, role: PodRole) -> Vec<Problem> {
    let mut warnings: Vec<Problem> = service_mesh(pod, role).into_iter().collect();
    if text(pod, "/spec/dnsPolicy") == "Default" {
        let help = "remove it, or list the node's resolvers under `dns.addresses` in the profile";
        warnings.push(Problem::new(
            "/spec/dnsPolicy",
            "lookups go to the node's resolvers, which may be blocked",
            help,
        ));
    }
    for (at, volume) in items(pod, "/spec/volumes") {
        if is_set(volume, "/hostPath") {
            let message = "a hostPath volume may let the workload communicate without using its own network";
            warnings.push(Problem::new(
                at + "/hostPath",
                message,
                "make sure that the path contains no Unix socket and no other pod's files",
            ));
        }
    }
    match role {
        PodRole::Sidecar => {
            warnings.extend(for_multus(pod));
            warnings.extend(for_kata(pod));
            warnings.extend(for_platform(platform).filter(|_| !is_set(pod, &annotation(REQUIRED_SCC))));
        }
        PodRole::Client | PodRole::Gateway => {
            let help = "remove the annotation: without the sidecar, nothing else restricts the pod".to_owned();
            warnings.extend(for_multus(pod).map(|problem| Problem { help, ..problem }));
        }
    }
    warnings
}

fn service_mesh(object: &Value, role: PodRole) -> Option<Problem> {
    ["/metadata/labels", "/metadata/annotations"].iter().find_map(|at| {
        let entries = json::labels(object, at);
        let enables_mesh = |key: &&&str| entries.get(**key).is_some_and(|value| !MESH_OFF.contains(&value.as_str()));
        let key = MESH_KEYS.iter().find(enables_mesh)?;
        let (message, help) = match role {
            PodRole::Sidecar => (
                "a service mesh's proxy would compete with the sidecar for the pod's traffic",
                "turn the mesh off for these pods; the admission policy refuses a mesh's NET_ADMIN container",
            ),
            PodRole::Client | PodRole::Gateway => (
                "a service mesh's proxy needs connections that the pod's NetworkPolicy does not allow",
                "turn the mesh off for these pods",
            ),
        };
        Some(Problem::new(child(at, key), message, help))
    })
}

fn annotation(key: &str) -> String {
    child("/metadata/annotations", key)
}

pub(crate) fn for_multus(pod: &Value) -> Option<Problem> {
    let at = MULTUS_KEYS.into_iter().map(annotation).find(|at| !["", "[]"].contains(&text(pod, at).trim()))?;
    let message = "Multus gives the pod another network, on which NetworkPolicy does not apply";
    let help = "remove the annotation, or use `tier: isolated` and no pod rules, so that the sidecar \
        delegates nothing to the CNI";
    Some(Problem::new(at, message, help).with_code(Code::NotEnforced))
}

/// Returns the warning about a Pod object that no controller owns. Do not call it for a template.
pub(crate) fn for_pod_without_owner(pod: &Value, platform: Platform) -> Option<Problem> {
    if platform != Platform::Eks || !list(pod, "/metadata/ownerReferences").is_empty() {
        return None;
    }
    let message = "the VPC CNI may not apply NetworkPolicy to a bare Pod, which has no owner";
    Some(Problem::new("/kind", message, "run it as a Job or a Deployment").with_code(Code::NotEnforced))
}

fn for_kata(pod: &Value) -> Option<Problem> {
    let is_kata = text(pod, "/spec/runtimeClassName").to_ascii_lowercase().contains("kata");
    if !is_kata || text(pod, &annotation(VIRTIO_FS_ARGUMENTS)).contains("xattr") {
        return None;
    }
    let message = "with Kata's default settings the sidecar cannot start: virtio-fs hides the file \
        capability that gives it NET_ADMIN";
    let help = format!(
        "use Kata 3.23 or later, whose kernel has nftables' log and reject, and add `--xattr` to \
         `virtio_fs_extra_args`; {OR_USE_GATEWAY}"
    );
    Some(Problem::new("/spec/runtimeClassName", message, help).with_code(Code::SidecarRefused))
}

/// Returns a warning if the platform, with its default settings, refuses every pod that has the sidecar.
pub(crate) fn for_platform(platform: Platform) -> Option<Problem> {
    let (message, fix) = match platform {
        Platform::OpenShift => (
            "OpenShift's default security context constraints refuse the sidecar's user and its NET_ADMIN",
            format!("grant the pod's service account constraints that allow both, and name them in `{REQUIRED_SCC}`"),
        ),
        Platform::GkeAutopilot => (
            "GKE Autopilot refuses the sidecar's NET_ADMIN by default",
            "give the cluster `--workload-policies=allow-net-admin`, and then use the preset `gke`".to_owned(),
        ),
        _ => return None,
    };
    Some(Problem::new("/spec/containers", message, format!("{fix}; {OR_USE_GATEWAY}")).with_code(Code::SidecarRefused))
}
