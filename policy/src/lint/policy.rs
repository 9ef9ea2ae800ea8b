//! Warns about settings of a whole policy: audit mode, and pod rules that the sidecar cannot delegate to the CNI.

use super::expiry;
use super::warning::rule_warning;
use crate::addresses::{PortSet, Region};
use crate::diagnostics::{Code, Diagnostic, Diagnostics};
use crate::evaluator::{Evaluator, Verdict};
use crate::model::{Layout, Target};

pub(super) fn check(evaluator: &Evaluator, diagnostics: &mut Diagnostics) {
    let (policy, facts) = (&evaluator.compiled().policy, &evaluator.compiled().facts);
    if let Some(location) = policy.audit.as_ref().filter(|_| evaluator.default_verdict() == Verdict::WouldBlock) {
        let warning = Diagnostic::warning(
            Code::AuditMode,
            "this policy allows every public IP address, and only logs what it would block",
        );
        diagnostics.push(warning.at(location, "").help("remove `audit: true` before you run untrusted code"));
    }
    // The remaining checks concern what a sidecar delegates to the CNI.
    let has_sidecar = match evaluator.compiled().layout() {
        Layout::Sidecar => true,
        Layout::Gateway => false,
    };
    if !has_sidecar || evaluator.pod_rules().next().is_none() {
        return;
    }
    if !facts.protect_private && !facts.knows_cluster_ranges() {
        let message = "the sidecar cannot delegate pod rules to the CNI: the profile does not give the \
                cluster's IP ranges, and sets `protectPrivate: false`";
        let warning =
            Diagnostic::warning(Code::UnreachablePods, message).at(&policy.location, "this policy has pod rules");
        diagnostics.push(warning.help("set `podCidrs` and `serviceCidrs` in the profile; or use no pod rules, neither in the policy nor in its tier"));
    }
    expiry::check(evaluator, diagnostics);
    let cluster = Region::new(&facts.cluster_addresses(), &PortSet::all());
    for (id, rule) in evaluator.rules() {
        if matches!(&rule.target, Target::Name { within, .. } if !within.is_empty())
            && cluster.overlaps(&evaluator.addresses(id), &rule.ports)
        {
            let what = "covers IP addresses that pods or Services may have, so pod rules will not work for those \
                addresses";
            let help = match facts.knows_cluster_ranges() {
                true => "keep `within` outside the pod and Service ranges, and allow pods with a `pods` rule",
                false => {
                    "give the cluster's `podCidrs` and `serviceCidrs` with `--profile`; or use no pod rules, neither in the policy nor in its tier"
                }
            };
            diagnostics.push(rule_warning(Code::WithinOverlap, rule, what).help(help));
        }
    }
}
