//! Describes what the DNS lookup, the gateway and the NetworkPolicies each do with one connection in the gateway
//! layout.

use egress_policy::{Destination, Evaluator, Host, Listener, Verdict};

use super::simulator::Simulation;
use super::step::{Step, blocked_lookup, step};
use crate::compile::gateway_path::GatewayPath;
use crate::compile::service_name::ServiceName;
use crate::spec::layout::Layout;
use crate::spec::names::object_name;

pub struct GatewaySteps<'a> {
    pub evaluator: &'a Evaluator,
    pub to: &'a Destination,
    pub simulation: &'a Simulation,
    pub path: &'a GatewayPath,
}

impl GatewaySteps<'_> {
    fn is_allowed(&self) -> bool {
        self.simulation.decision.verdict.passes()
    }

    pub fn lookup(&self) -> Option<Step> {
        let (compiled, lookup) = (self.evaluator.compiled(), self.simulation.lookup.as_ref()?);
        let is_in_cluster =
            |name: &str| compiled.facts.is_cluster_name(name) || ServiceName::of(name, self.evaluator).is_some();
        let is_cluster_name = matches!(&self.to.host, Host::Name(name) if is_in_cluster(name.as_str()));
        Some(match compiled.gateway_address() {
            _ if !Layout::of(compiled).filters_lookups() => {
                step(true, "is sent to the cluster's DNS without filtering")
            }
            _ if !lookup.decision.verdict.passes() => blocked_lookup(self.evaluator),
            _ if is_cluster_name => step(true, "resolves to its real IP address"),
            Some(address) => step(true, format!("resolves to the gateway address, {address}")),
            None => step(true, "resolves to the gateway address"),
        })
    }

    pub fn gateway(&self) -> Option<Step> {
        let how = match self.path {
            GatewayPath::Direct => return None,
            _ if !self.is_allowed() => return Some(step(false, "does not forward it")),
            GatewayPath::Blocked(reason) => return Some(step(false, format!("does not forward it: {reason}"))),
            GatewayPath::Proxy => "forwards it if the client uses the proxy variables, such as `HTTPS_PROXY`",
            GatewayPath::Listener(Listener::To(_)) => {
                "forwards it without inspection, because no other allowed domain lists this port"
            }
            GatewayPath::Listener(_) => "routes it by its SNI or Host header, so only TLS and HTTP work on this port",
        };
        Some(match self.simulation.decision.verdict {
            Verdict::WouldBlock => step(true, format!("{how}; logs that the policy would block it")),
            _ => step(true, how),
        })
    }

    pub fn network_policy(&self) -> Option<Step> {
        let compiled = self.evaluator.compiled();
        compiled.facts.dns.as_ref()?;
        let name = object_name(compiled.name());
        Some(match self.path {
            _ if !self.is_allowed() => step(false, "blocks it"),
            GatewayPath::Blocked(_) => step(false, "blocks it"),
            GatewayPath::Direct => step(true, format!("{name} allows it")),
            _ => step(
                true,
                format!("{name} allows the connection to the gateway, and {name}-gateway the one from the gateway"),
            ),
        })
    }
}
