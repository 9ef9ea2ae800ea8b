//! What `inject` lets through with a warning.

use egress_policy::{Code, Layout};
use egress_tiers::Platform;
use serde_json::Value;

use super::Problem;
use super::kinds::{self, KNATIVE, SANDBOX_TEMPLATE};
use crate::json::{self, child, is_set, items, list, text};
use crate::render::{BASELINE_LABEL, INJECT_LABEL};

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
/// Annotations with which Multus gives a pod an interface of another CNI's.
const MULTUS_KEYS: [&str; 2] = ["k8s.v1.cni.cncf.io/networks", "v1.multus-cni.io/default-network"];
pub(crate) const POD_SECURITY: &str = "pod-security.kubernetes.io/enforce";
const VIRTIO_FS_ARGUMENTS: &str = "io.katacontainers.config.hypervisor.virtio_fs_extra_args";
const REQUIRED_SCC: &str = "openshift.io/required-scc";
/// The ingress rule of agent-sandbox's default NetworkPolicy, without its egress rule.
const ROUTER_ONLY: &str = "`spec.networkPolicy: {egress: [], ingress: [{from: [{namespaceSelector: {matchLabels: \
    {kubernetes.io/metadata.name: agent-sandbox-system}}, podSelector: {matchLabels: {app: sandbox-router}}}]}]}`";
/// What is left where the sidecar cannot run.
const WITHOUT_SIDECAR: &str = "or use `layout: gateway`, which needs nothing in the pod";

/// About an object that holds a pod template.
pub(super) fn of_workload(object: &Value, layout: Layout) -> Option<Problem> {
    let kind = kinds::of(object);
    if kind == SANDBOX_TEMPLATE {
        return managed_network_policy(object, layout);
    }
    if kind.0 == KNATIVE && layout == Layout::Sidecar {
        let message = "Knative does not take an init container that keeps running, as the sidecar is";
        let help = format!(
            "label the template `{INJECT_LABEL}: <policy's name>`, and apply `egress-compile admission --inject`; \
             {WITHOUT_SIDECAR}"
        );
        return Some(Problem::new("/kind", message, help).coded(Code::SidecarRefused));
    }
    None
}

/// agent-sandbox makes a NetworkPolicy for each template. It is needed for its ingress rule, and must allow no egress.
fn managed_network_policy(template: &Value, layout: Layout) -> Option<Problem> {
    if text(template, "/spec/networkPolicyManagement") == "Unmanaged" {
        return None;
    }
    let consequence = match layout {
        Layout::Sidecar => "so the sidecar alone restricts these pods",
        _ => "which these pods then reach directly, whatever their policy says",
    };
    if !is_set(template, "/spec/networkPolicy") {
        let message =
            format!("this template's controller adds a NetworkPolicy that allows the public internet, {consequence}");
        let help = format!("NetworkPolicies add up; keep the router's ingress and allow no egress, with {ROUTER_ONLY}");
        return Some(Problem::new("/kind", message, help));
    }
    let help = "NetworkPolicies add up; move these rules into the policy, and leave `egress: []`";
    let message = "this template's controller adds a NetworkPolicy with these egress rules, beside the policy's";
    let at = "/spec/networkPolicy/egress";
    (!list(template, at).is_empty()).then(|| Problem::new(at, message, help))
}

/// About a Namespace.
pub(super) fn of_namespace(object: &Value, holds_workloads: bool, layout: Layout) -> Vec<Problem> {
    let mut found: Vec<Problem> = mesh(object, layout).into_iter().collect();
    let at = child("/metadata/labels", POD_SECURITY);
    let level = text(object, &at);
    if holds_workloads && layout == Layout::Sidecar && ["baseline", "restricted"].contains(&level) {
        let message = format!("Pod Security's level `{level}` refuses the sidecar's NET_ADMIN");
        let help = format!("set it to `privileged`, and add the label `{BASELINE_LABEL}`; {WITHOUT_SIDECAR}");
        found.push(Problem::new(at, message, help).coded(Code::SidecarRefused));
    }
    found
}

/// About a pod or a pod template. The pointers are into it.
pub(super) fn of_pod(pod: &Value, platform: Platform, layout: Layout) -> Vec<Problem> {
    let mut found: Vec<Problem> = mesh(pod, layout).into_iter().collect();
    if text(pod, "/spec/dnsPolicy") == "Default" {
        let help = "remove it, or list the node's resolvers under `dns.addresses` in the profile";
        found.push(Problem::new("/spec/dnsPolicy", "lookups go to the node's resolvers, which may be blocked", help));
    }
    for (at, volume) in items(pod, "/spec/volumes") {
        if is_set(volume, "/hostPath") {
            let message = "a path of the node may give the workload a way out that is not the network";
            found.push(Problem::new(at + "/hostPath", message, "make sure that it holds no socket and no pod's files"));
        }
    }
    if layout != Layout::Sidecar {
        let help = "remove the annotation: without the sidecar, nothing else restricts the pod".to_owned();
        found.extend(other_network(pod).map(|problem| Problem { help, ..problem }));
        return found;
    }
    found.extend(other_network(pod));
    found.extend(kata(pod));
    if !is_set(pod, &annotation(REQUIRED_SCC)) {
        found.extend(refusal(platform));
    }
    found
}

fn mesh(object: &Value, layout: Layout) -> Option<Problem> {
    ["/metadata/labels", "/metadata/annotations"].iter().find_map(|at| {
        let entries = json::labels(object, at);
        let asks = |key: &&&str| entries.get(**key).is_some_and(|value| !MESH_OFF.contains(&value.as_str()));
        let key = MESH_KEYS.iter().find(asks)?;
        if layout != Layout::Sidecar {
            let message = "a service mesh's proxy needs connections that the pod's NetworkPolicy does not open";
            return Some(Problem::new(child(at, key), message, "turn the mesh off for these pods"));
        }
        let message = "a service mesh's proxy would compete with the sidecar for the pod's traffic";
        let help = "turn the mesh off for these pods; the admission policy refuses a mesh's NET_ADMIN container";
        Some(Problem::new(child(at, key), message, help))
    })
}

fn annotation(key: &str) -> String {
    child("/metadata/annotations", key)
}

pub(crate) fn other_network(pod: &Value) -> Option<Problem> {
    let at = MULTUS_KEYS.into_iter().map(annotation).find(|at| !["", "[]"].contains(&text(pod, at).trim()))?;
    let message = "Multus gives the pod another network, on which NetworkPolicy does not apply";
    let help = "remove the annotation, or use `tier: isolated` and no pod rules, which leaves nothing to the CNI";
    Some(Problem::new(at, message, help).coded(Code::NotEnforced))
}

/// About a Pod itself, not a template.
pub(crate) fn without_owner(pod: &Value, platform: Platform) -> Option<Problem> {
    if platform != Platform::Eks || !list(pod, "/metadata/ownerReferences").is_empty() {
        return None;
    }
    let message = "the VPC CNI may not apply NetworkPolicy to a bare Pod, which has no owner";
    Some(Problem::new("/kind", message, "run it as a Job or a Deployment").coded(Code::NotEnforced))
}

fn kata(pod: &Value) -> Option<Problem> {
    let is_kata = text(pod, "/spec/runtimeClassName").to_ascii_lowercase().contains("kata");
    if !is_kata || text(pod, &annotation(VIRTIO_FS_ARGUMENTS)).contains("xattr") {
        return None;
    }
    let message = "on stock Kata the sidecar cannot start: virtio-fs hides the file capability that gives it NET_ADMIN";
    let help = format!(
        "use Kata 3.23 or later, whose kernel has nftables' log and reject, and add `--xattr` to \
         `virtio_fs_extra_args`; {WITHOUT_SIDECAR}"
    );
    Some(Problem::new("/spec/runtimeClassName", message, help).coded(Code::SidecarRefused))
}

/// What a platform says to any pod with the sidecar, as it comes.
pub(crate) fn refusal(platform: Platform) -> Option<Problem> {
    let (message, cure) = match platform {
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
    Some(Problem::new("/spec/containers", message, format!("{cure}; {WITHOUT_SIDECAR}")).coded(Code::SidecarRefused))
}
