//! Adds the peers of a Kubernetes or Cilium rule to a draft: pods, ranges, the world, or everything.

use egress_policy::document::Node;
use egress_policy::read::value;
use egress_policy::{
    Action, AddressSet, Diagnostics, Facts, Location, PodSelector, Port, PortSet, Protocol, Target, address,
};
use ipnet::IpNet;

use super::draft::{Draft, addresses};

pub fn dns_ports() -> PortSet {
    PortSet::tcp_and_udp(53).union(&PortSet::single(Port::new(Protocol::Sctp, 53)))
}

/// The action and ports of one rule, to which its peers are added.
pub struct Peers<'a> {
    pub draft: &'a mut Draft,
    pub action: Action,
    pub ports: PortSet,
}

impl Peers<'_> {
    pub fn is_only_dns(&self) -> bool {
        self.action == Action::Allow && dns_ports().covers(&self.ports)
    }

    /// Adds pods. `why_not` says what else the source asks of them, which labels cannot.
    pub fn pods(&mut self, pods: PodSelector, why_not: Option<&str>, location: &Location) {
        let is_resolver = pods.labels.values().any(|value| ["kube-dns", "coredns"].contains(&value.as_str()))
            || (pods.labels.is_empty() && pods.namespace.as_deref() == Some("kube-system"));
        match why_not {
            _ if self.is_only_dns() && is_resolver => {}
            Some(_) if self.is_only_dns() => self.other_resolvers(location),
            Some(why) => self.draft.leave_out(location, "these pods", why),
            None => self.draft.add(self.action, Target::Pods(pods), &self.ports, location),
        }
    }

    fn other_resolvers(&mut self, location: &Location) {
        self.draft.narrow(location, "port 53 is open only to the cluster's DNS");
    }

    /// Adds a range, less the `except` list beside it.
    pub fn range(&mut self, cidr: &Node, except: &[Node], diagnostics: &mut Diagnostics) {
        let Some(network) = value::network(cidr, diagnostics) else { return };
        let mut except: Vec<_> = except.iter().filter_map(|hole| value::network(hole, diagnostics)).collect();
        if except.iter().any(|hole| hole.contains(&network)) {
            return;
        }
        except.retain(|hole| network.contains(hole));
        self.network(network, except, &cidr.location);
    }

    pub fn network(&mut self, network: IpNet, except: Vec<IpNet>, location: &Location) {
        let meant = AddressSet::from_networks([&network]).subtract(&AddressSet::from_networks(&except));
        if self.action == Action::Allow && network.prefix_len() == 0 {
            self.only_public(location);
        } else if self.action == Action::Allow && !Facts::default().opened_by(&network).covers(&meant) {
            self.draft.narrow(location, format!("the protected ranges inside `{network}` stay closed"));
        }
        self.draft.add(self.action, Target::Addresses { network: Some(network), except }, &self.ports, location);
    }

    /// Adds every address outside the cluster.
    pub fn world(&mut self, location: &Location) {
        if self.is_only_dns() {
            return self.other_resolvers(location);
        }
        if self.action == Action::Allow {
            self.only_public(location);
        }
        let targets = match self.ports.is_all() {
            true => address::EVERYWHERE.map(addresses).to_vec(),
            false => vec![Target::Addresses { network: None, except: Vec::new() }],
        };
        targets.into_iter().for_each(|target| self.draft.add(self.action, target, &self.ports, location));
    }

    /// Adds every address and every pod.
    pub fn everything(&mut self, location: &Location) {
        if self.action == Action::Allow && self.ports.is_all() {
            self.draft.allows_everything = true;
            return self.draft.narrow(location, "allowing everything leaves private addresses and most pods closed");
        }
        if self.action == Action::Deny {
            self.draft.closed_to_pods = self.draft.closed_to_pods.union(&self.ports);
        }
        self.world(location);
    }

    fn only_public(&mut self, location: &Location) {
        self.draft
            .narrow(location, "this opens only public addresses, and behind the sidecar only listed names resolve");
    }
}
