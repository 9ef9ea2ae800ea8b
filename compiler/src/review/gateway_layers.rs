//! What the lookup, the gateway and the NetworkPolicies each do with one connection, in the gateway layout.

use egress_policy::{Destination, Evaluator, Host, Listener, Verdict};

use super::explanation::{Part, part};
use super::judge::Judgement;
use crate::layout::carriage::Way;
use crate::layout::is_transparent;
use crate::render::object_name;
use crate::service_name::ServiceName;

pub struct Layers<'a> {
    pub evaluator: &'a Evaluator,
    pub to: &'a Destination,
    pub judgement: &'a Judgement,
    pub way: &'a Way,
}

impl Layers<'_> {
    fn is_allowed(&self) -> bool {
        self.judgement.decision.verdict.passes()
    }

    pub fn lookup(&self) -> Option<Part> {
        let (compiled, lookup) = (self.evaluator.compiled(), self.judgement.lookup.as_ref()?);
        let is_in_cluster =
            |name: &str| compiled.facts.is_cluster_name(name) || ServiceName::of(name, self.evaluator).is_some();
        let is_cluster_name = matches!(&self.to.host, Host::Name(name) if is_in_cluster(name.as_str()));
        Some(match compiled.gateway_address() {
            _ if !is_transparent(compiled) => part(true, "goes unfiltered to the cluster's DNS"),
            _ if !lookup.decision.verdict.passes() => part(false, "NXDOMAIN, without asking upstream"),
            _ if is_cluster_name => part(true, "resolves to its true address"),
            Some(address) => part(true, format!("resolves to the gateway, {address}")),
            None => part(true, "resolves to the gateway"),
        })
    }

    pub fn gateway(&self) -> Option<Part> {
        let how = match self.way {
            Way::Direct => return None,
            _ if !self.is_allowed() => return Some(part(false, "does not carry it")),
            Way::None(reason) => return Some(part(false, format!("does not carry it: {reason}"))),
            Way::Proxy => "carries it for a client that uses the proxy variables",
            Way::Listener(Listener::To(_)) => "connects there at once, since no other name lists the port",
            Way::Listener(_) => "takes the name from TLS or HTTP, and carries no other protocol",
        };
        Some(match self.judgement.decision.verdict {
            Verdict::WouldBlock => part(true, format!("{how}; logs that it would block it")),
            _ => part(true, how),
        })
    }

    pub fn network_policy(&self) -> Option<Part> {
        let compiled = self.evaluator.compiled();
        compiled.facts.dns.as_ref()?;
        let name = object_name(compiled.name());
        Some(match self.way {
            _ if !self.is_allowed() => part(false, "blocks it"),
            Way::None(_) => part(false, "blocks it"),
            Way::Direct => part(true, format!("{name} admits it")),
            _ => part(true, format!("{name} admits the gateway, and {name}-gateway the way on")),
        })
    }
}
