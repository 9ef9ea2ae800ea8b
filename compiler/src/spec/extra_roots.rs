//! Records in a pod's annotation which `extraRoots` of the profile the pod starts with.
//!
//! Sidecars, gateways and most clients read their root certificates only once. The annotation changes with the roots,
//! so Kubernetes replaces the pods, and `audit` can find any that were not replaced.

use egress_policy::CompiledPolicy;

use super::layout::Layout;

pub(crate) const ANNOTATION: &str = "egress-compile/extra-roots";

/// Returns the root certificates that belong in a policy's ConfigMap.
///
/// A sidecar verifies certificates only if it decrypts. A gateway also does so whenever a client asks its explicit
/// proxy for an `https` URL.
pub(crate) fn for_policy<'a>(policy: &CompiledPolicy, roots: Option<&'a str>) -> Option<&'a str> {
    match Layout::of(policy) {
        Layout::Sidecar => roots.filter(|_| policy.decrypts()),
        Layout::Gateway(_) => roots,
    }
}

/// Returns the value of the annotation.
pub(crate) fn fingerprint(roots: &str) -> String {
    let digest = ring::digest::digest(&ring::digest::SHA256, roots.as_bytes());
    let start: String = digest.as_ref().iter().take(8).map(|byte| format!("{byte:02x}")).collect();
    format!("sha256:{start}")
}
