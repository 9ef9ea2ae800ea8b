//! Compares two policies' `claims`, and what that key does to the path of their traffic in the gateway layout.

use egress_policy::compare::Setting;
use egress_policy::{Action, Claims, Evaluator, Target, Verdict};

use crate::spec::layout::Layout;

const DIRECT: &str = "direct";
const PROXIED: &str = "only TCP, through the proxy";

pub fn changes(old: &Evaluator, new: &Evaluator) -> Vec<Setting> {
    let claims = [old, new].map(|policy| policy.compiled().claims());
    let widens = match claims {
        [before, after] if before == after => return Vec::new(),
        [None, _] | [_, Some(Claims::Required)] => false,
        _ => true,
    };
    let [before, after] = claims.map(|claims| claims.map_or("none", Claims::as_str).to_owned());
    let mut settings = vec![Setting { key: "claims", old: before, new: after, widens }];
    let has_gateway = |policy: &Evaluator| match Layout::of(policy.compiled()) {
        Layout::Sidecar => false,
        Layout::Gateway(_) => policy.compiled().facts.dns.is_some(),
    };
    let paths = match claims {
        [None, _] if allows_direct_connections(old) => Some([DIRECT, PROXIED]),
        [_, None] if allows_direct_connections(new) => Some([PROXIED, DIRECT]),
        _ => None,
    };
    if let Some([before, after]) = paths.filter(|_| has_gateway(old) && has_gateway(new)) {
        settings.push(Setting { key: "allowed IP addresses", old: before.to_owned(), new: after.to_owned(), widens });
    }
    settings
}

/// Returns whether the workload's own NetworkPolicy opens IP addresses, so that no gateway is needed to reach them.
fn allows_direct_connections(policy: &Evaluator) -> bool {
    let mut ip_allows = policy
        .rules()
        .filter(|(_, rule)| rule.action == Action::Allow && matches!(rule.target, Target::Addresses { .. }));
    ip_allows.any(|(_, rule)| !policy.compiled().needs_filter(rule))
        || (policy.default_verdict() == Verdict::Allowed && !policy.denies_names())
}
