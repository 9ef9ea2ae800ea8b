//! Finds rules for IP addresses that pods or Services may have, and that expire or that a claim can leave out, in a
//! policy whose sidecar delegates those ranges to the CNI.
//!
//! A NetworkPolicy allows such a rule's addresses even when the rule does not apply, and only the sidecar blocks them.
//! The sidecar cannot see which address a Service routes to, so a Service would keep them reachable.

use super::warning::rule_warning;
use crate::diagnostics::{Code, Diagnostic, Diagnostics};
use crate::evaluator::Evaluator;
use crate::model::Target;

const NO_POD_RULES: &str = "use no pod rules, neither in the policy nor in its tier";

pub(super) fn check(evaluator: &Evaluator, diagnostics: &mut Diagnostics) {
    let facts = &evaluator.compiled().facts;
    let (pods, cluster) = (facts.matched_by(&facts.pod_cidrs), facts.cluster_addresses());
    for (id, rule) in evaluator.rules().filter(|(_, rule)| evaluator.compiled().needs_filter(rule)) {
        let (end, fix, when) = match rule.expires {
            Some(_) => ("expire", "remove `expires`", "after the rule has expired"),
            None => (
                "be left out by a claim",
                "use a pod rule instead",
                "if a claim left the rule out, while pod rules would not",
            ),
        };
        let addresses = evaluator.addresses_of(id);
        if addresses.overlaps(&pods) {
            let message = format!("`{rule}` cannot {end}, because a Service can route to the pods at its addresses");
            let error = Diagnostic::error(Code::Unsupported, message).at(&rule.location, "");
            diagnostics.push(error.help(format!("{fix}; or {NO_POD_RULES}")));
        } else if matches!(rule.target, Target::Addresses { .. })
            && !facts.knows_cluster_ranges()
            && addresses.overlaps(&cluster)
        {
            let what =
                format!("covers IP addresses that pods may have, and a Service would still reach those pods {when}");
            let help = format!("give the cluster's `podCidrs` and `serviceCidrs` with `--profile`; or {NO_POD_RULES}");
            diagnostics.push(rule_warning(Code::WithinOverlap, rule, &what).help(help));
        }
    }
}
