//! What the audit examines, and what it reports.

use egress_policy::Evaluator;
use egress_tiers::Profile;

pub(crate) struct Scope<'a> {
    /// The namespace to audit, or `None` for all namespaces.
    pub namespace: Option<&'a str>,
    pub profile: &'a Profile,
    /// The images that our containers may run. If this is empty, any image is accepted.
    pub images: &'a [String],
    /// The policies that the cluster should have.
    pub policies: &'a [Evaluator],
    /// Whether the cluster should have no other policies than those.
    pub expects_no_other_policies: bool,
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
pub(crate) struct Finding {
    pub namespace: String,
    /// The object as kubectl names it, such as `pod/agent-1`.
    pub object: String,
    /// The kind of finding. Programs match on these names, so they never change.
    pub check: &'static str,
    pub message: String,
}

/// A finding about a pod, before it is given the pod's name: the name of the check, and the message.
pub(super) type Fault = (&'static str, String);
