//! Adds the peers of a Kubernetes or Cilium rule to a draft: pods, IP ranges, everything outside the cluster, or
//! everything.

use egress_policy::document::Node;
use egress_policy::read::value;
use egress_policy::{
    Action, AddressSet, Diagnostics, Facts, Location, PodSelector, Port, PortSet, Protocol, Target, address,
};
use ipnet::IpNet;

use super::draft::{Draft, ip_target};

pub fn dns_ports() -> PortSet {
    PortSet::tcp_and_udp(53).union(&PortSet::single(Port::new(Protocol::Sctp, 53)))
}

/// Adds the peers of one rule to a draft, with that rule's action and ports.
pub struct Peers<'a> {
    pub draft: &'a mut Draft,
    pub action: Action,
    pub ports: PortSet,
}

impl Peers<'_> {
    pub fn is_only_dns(&self) -> bool {
        self.action == Action::Allow && dns_ports().covers(&self.ports)
    }

    /// Adds a pod rule. If `unsupported_reason` says why labels cannot express the source's selector, the pods are left
    /// out. A rule for the cluster's DNS is dropped, because every policy allows it.
    pub fn pods(&mut self, pods: PodSelector, unsupported_reason: Option<&str>, location: &Location) {
        let is_resolver = pods.labels.values().any(|value| ["kube-dns", "coredns"].contains(&value.as_str()))
            || (pods.labels.is_empty() && pods.namespace.as_deref() == Some("kube-system"));
        match unsupported_reason {
            _ if self.is_only_dns() && is_resolver => {}
            Some(_) if self.is_only_dns() => self.warn_other_resolvers(location),
            Some(why) => self.draft.leave_out(location, "these pods", why),
            None => self.draft.add(self.action, Target::Pods(pods), &self.ports, location),
        }
    }

    fn warn_other_resolvers(&mut self, location: &Location) {
        self.draft.warn_narrowed(location, "port 53 is allowed only to the cluster's DNS, not to other resolvers");
    }

    /// Adds an IP range without the ranges in its `except` list.
    pub fn range(&mut self, cidr: &Node, except: &[Node], diagnostics: &mut Diagnostics) {
        let Some(network) = value::network(cidr, diagnostics) else { return };
        let mut except: Vec<_> = except.iter().filter_map(|excluded| value::network(excluded, diagnostics)).collect();
        if except.iter().any(|excluded| excluded.contains(&network)) {
            return;
        }
        except.retain(|excluded| network.contains(excluded));
        self.network(network, except, &cidr.location);
    }

    pub fn network(&mut self, network: IpNet, except: Vec<IpNet>, location: &Location) {
        let intended = AddressSet::from_networks([&network]).subtract(&AddressSet::from_networks(&except));
        if self.action == Action::Allow && network.prefix_len() == 0 {
            self.warn_only_public(location);
        } else if self.action == Action::Allow && !Facts::default().opened_by(&network).covers(&intended) {
            self.draft.warn_narrowed(location, format!("the protected ranges inside `{network}` remain blocked"));
        }
        self.draft.add(self.action, Target::Addresses { network: Some(network), except }, &self.ports, location);
    }

    /// Adds every IP address outside the cluster.
    pub fn world(&mut self, location: &Location) {
        if self.is_only_dns() {
            return self.warn_other_resolvers(location);
        }
        if self.action == Action::Allow {
            self.warn_only_public(location);
        }
        let targets = match self.ports.is_all() {
            true => address::EVERYWHERE.map(ip_target).to_vec(),
            false => vec![Target::Addresses { network: None, except: Vec::new() }],
        };
        targets.into_iter().for_each(|target| self.draft.add(self.action, target, &self.ports, location));
    }

    /// Adds every IP address and every pod.
    pub fn everything(&mut self, location: &Location) {
        if self.action == Action::Allow && self.ports.is_all() {
            self.draft.allows_everything = true;
            return self.draft.warn_narrowed(
                location,
                "the source allows everything, but private IP addresses and most pods remain blocked",
            );
        }
        if self.action == Action::Deny {
            self.draft.ports_denied_to_pods = self.draft.ports_denied_to_pods.union(&self.ports);
        }
        self.world(location);
    }

    fn warn_only_public(&mut self, location: &Location) {
        self.draft.warn_narrowed(
            location,
            "this rule allows only public IP addresses, and in a pod with the sidecar only allowed domains resolve",
        );
    }
}
