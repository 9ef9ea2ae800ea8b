//! Decides which blocked lookups get an IP address under `explainDenials`, so that the client connects and reads a 403.

use std::net::{IpAddr, Ipv4Addr};

use egress_policy::Basis;

use super::{LookupFilter, PolicySnapshot};
use crate::protocol::Question;

/// In the sidecar and under `run`, a blocked domain resolves to this address, and the firewall redirects it to the
/// proxy. It is a loopback address, so it needs no route, and nothing that is sent to it can leave the namespace.
pub const DENIAL_ADDRESS: IpAddr = IpAddr::V4(Ipv4Addr::new(127, 0, 4, 3));
/// The TCP ports on which the proxy explains a denial.
pub const DENIAL_PORTS: [u16; 2] = [80, 443];

/// Returns whether a blocked question gets an address. It does not if the client may need `NXDOMAIN` in order to go on
/// through its search list to a name that is allowed.
pub fn gets_address(snapshot: &PolicySnapshot, lookup_filter: &LookupFilter, question: &Question) -> bool {
    let name = question.name.as_str();
    snapshot.explains_denials()
        && question.is_legal()
        // After `NXDOMAIN`, a resolver such as `nss-myhostname` answers these names itself, with 127.0.0.1.
        && !name.ends_with(".localhost")
        && !lookup_filter.is_in_cluster(snapshot, name)
        && !lookup_filter.may_be_search_step(snapshot, name)
        && !may_be_short_service_name(snapshot, lookup_filter, name)
        && !has_allowed_expansion(snapshot, lookup_filter, name)
}

/// A pod with a low `ndots` looks up `redis.data` and `redis.data.svc` as they are, before it tries its search list.
fn may_be_short_service_name(snapshot: &PolicySnapshot, lookup_filter: &LookupFilter, name: &str) -> bool {
    let last_label = name.rsplit('.').next().unwrap_or_default();
    last_label == "svc" || lookup_filter.namespace() == Some(last_label) || snapshot.allows_pods_in(last_label)
}

fn has_allowed_expansion(snapshot: &PolicySnapshot, lookup_filter: &LookupFilter, name: &str) -> bool {
    lookup_filter.expansions(name).any(|full| {
        let expanded = lookup_filter.decide(snapshot, &full);
        // A wildcard for the cluster's domain matches the expansion of every name, so it says nothing about this one.
        match lookup_filter.is_in_cluster(snapshot, &full) {
            true => expanded.is_allowed_exactly(snapshot),
            false => expanded.passes() && matches!(expanded.lookup.decision.basis, Basis::Rule(_)),
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::decision::snapshot_of;

    #[test]
    fn name_that_may_lead_to_an_allowed_one_through_the_search_list_gets_no_address() {
        let rules =
            "egress: [{action: allow, target: cache.eu.lan.test}, {action: allow, target: '*.svc.cluster.local'},
                     {action: allow, pods: {namespace: data}}]";
        let search = ["web.svc.cluster.local", "svc.cluster.local", "lan.test"].map(str::to_owned);
        let lookup_filter = LookupFilter::new(search.into(), &[]);
        let gets = |key: &str, name: &str| {
            let question = Question { name: name.to_owned(), kind: 1 };
            gets_address(&snapshot_of(&format!("{{{key} {rules}}}")), &lookup_filter, &question)
        };
        assert!(!gets("", "blocked.test"));
        assert!(gets("explainDenials: true,", "blocked.test") && gets("explainDenials: true,", "cache.us"));
        for name in [
            "cache",
            "cache.eu",
            "blocked.test.lan.test",
            "a.b.c.other.svc.cluster.local",
            "redis.data",
            "api.web",
            "api.other.svc",
            "a\\032.test",
        ] {
            assert!(!gets("explainDenials: true,", name), "{name}");
        }
    }
}
