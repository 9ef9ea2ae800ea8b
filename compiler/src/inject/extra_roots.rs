//! Records in a pod which of the profile's `extraRoots` it starts with.
//!
//! Sidecars, gateways and most clients read their roots only once. The annotation changes with the roots, so that
//! Kubernetes replaces the pods, and `audit` can find those that it did not.

use egress_policy::CompiledPolicy;

use crate::layout;

pub(crate) const ANNOTATION: &str = "egress-compile/extra-roots";

/// The roots that a policy's ConfigMap contains. A sidecar that decrypts nothing checks no certificate, while any
/// gateway does so for a client that asks its proxy for an `https` URL.
pub(crate) fn for_policy<'a>(policy: &CompiledPolicy, roots: Option<&'a str>) -> Option<&'a str> {
    roots.filter(|_| policy.decrypts() || layout::is_gateway(policy))
}

/// The annotation's value.
pub(crate) fn fingerprint(roots: &str) -> String {
    let digest = ring::digest::digest(&ring::digest::SHA256, roots.as_bytes());
    let start: String = digest.as_ref().iter().take(8).map(|byte| format!("{byte:02x}")).collect();
    format!("sha256:{start}")
}
