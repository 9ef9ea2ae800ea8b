//! The names and labels of the objects that the compiler generates, and of the pods that they select.

use egress_policy::read::generated;
use egress_policy::{CompiledPolicy, Labels};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;

use super::layout::Layout;

/// The key and the value of the label that every generated object has.
pub const MANAGED_BY: (&str, &str) = ("app.kubernetes.io/managed-by", "egress-compile");
/// The label on every object of a policy, and by default on its pods. Its value is the policy's name.
pub const POLICY_LABEL: &str = generated::POLICY_LABEL;
/// The label on pods that run the sidecar. Its value is the policy's name.
pub const SIDECAR_LABEL: &str = "egress-sidecar";
/// The label on the pods of a gateway. Its value is the policy's name.
pub const GATEWAY_LABEL: &str = "egress-gateway";
/// The label on pods that have a tier and no policy. Its value is the tier's name.
pub const TIER_LABEL: &str = "egress-tier";
/// The label on pods that the admission policy should inject. Its value is the policy's name.
pub(crate) const INJECT_LABEL: &str = "egress-inject";
/// The label on namespaces in which admission limits every container but the sidecar to Pod Security's baseline level.
pub(crate) const BASELINE_LABEL: &str = "egress-compile/baseline";
/// The key under which a policy's ConfigMap stores the compiled policy.
pub const POLICY_KEY: &str = generated::POLICY_KEY;
/// The suffix in the name of the copy of a policy that protects Helm and Argo CD hooks. See [`copy_name`].
pub(crate) const HOOK_SUFFIX: &str = "hook";
/// The suffix in the name of a gateway's ServiceAccount, Role and RoleBinding. Admission recognises the account by it,
/// and the dot keeps it apart from the names that people choose.
pub(crate) const GATEWAY_ACCOUNT_SUFFIX: &str = ".gateway";

/// Returns the name of a policy's first NetworkPolicy and of its ConfigMap.
pub fn object_name(policy: &str) -> String {
    format!("egress-{policy}")
}

/// Returns the name of the ServiceAccount with which a gateway under `claims` watches pods.
pub(crate) fn gateway_account_name(policy: &str) -> String {
    object_name(policy) + GATEWAY_ACCOUNT_SUFFIX
}

pub(crate) fn tier_object_name(tier: &str) -> String {
    format!("sandbox-egress-{tier}")
}

/// Returns the name of a copy of a policy, which is `POLICY--SUFFIX`. A name that is derived from a file name never
/// contains `--`, so it cannot collide with that of a copy.
///
/// The name has at most 46 characters, which leaves room within the 63 that a Job's or a Service's name may have.
pub(crate) fn copy_name(policy: &str, suffix: &str) -> String {
    const MAX_STEM: usize = 38;
    if policy.len() <= MAX_STEM {
        return format!("{policy}--{suffix}");
    }
    // This is the FNV-1a hash, which unlike Rust's own hasher gives the same value in every release.
    let hash = policy.bytes().fold(0x811c_9dc5_u32, |hash, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193));
    let start: String = policy.chars().take(MAX_STEM - 8).collect();
    format!("{start}{hash:08x}--{suffix}")
}

/// Returns the metadata of a generated object. `owner_label` names the policy or the tier that it belongs to.
pub(crate) fn metadata(name: String, namespace: Option<&str>, owner_label: Option<(&str, &str)>) -> ObjectMeta {
    let labels: Labels =
        [MANAGED_BY].into_iter().chain(owner_label).map(|(key, value)| (key.to_owned(), value.to_owned())).collect();
    ObjectMeta {
        name: Some(name),
        namespace: namespace.map(str::to_owned),
        labels: Some(labels),
        ..ObjectMeta::default()
    }
}

/// Returns the labels of the pods of a policy's gateway.
pub(crate) fn gateway_labels(policy: &str) -> Labels {
    Labels::from([(GATEWAY_LABEL.to_owned(), policy.to_owned())])
}

/// Returns the labels that a workload pod needs for this policy to protect it.
pub(crate) fn workload_labels(policy: &CompiledPolicy) -> Labels {
    let mut labels = policy.pod_selector();
    match Layout::of(policy) {
        Layout::Sidecar => drop(labels.insert(SIDECAR_LABEL.to_owned(), policy.name().to_owned())),
        Layout::Gateway(_) => {}
    }
    labels
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn copies_of_long_names_are_shortened_and_stay_distinct() {
        assert_eq!(copy_name("agent", "hook"), "agent--hook");
        let [first, second] = ["a", "b"].map(|last| copy_name(&("x".repeat(50) + last), "verify"));
        assert_eq!([first.len(), second.len()], [46, 46]);
        assert_ne!(first, second);
    }
}
