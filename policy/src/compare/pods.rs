//! Finds the pods that one policy can reach and another cannot.

use std::collections::{BTreeMap, HashMap};

use crate::addresses::PortSet;
use crate::evaluator::Evaluator;
use crate::model::PodSelector;

/// Returns the allowed ports of each pod selector, including the cluster's DNS pods.
fn selectors(evaluator: &Evaluator) -> BTreeMap<PodSelector, PortSet> {
    let compiled = evaluator.compiled();
    // With a gateway address, the gateway is the client pods' only resolver, so they cannot reach the DNS pods.
    let dns = compiled.facts.dns_pods().into_iter().filter(|_| compiled.gateway_address().is_none());
    let dns = dns.map(|dns| (dns.selector(), dns.ports()));
    let rules = evaluator.pod_rules().filter_map(|(_, rule)| Some((rule.pods()?.clone(), rule.ports.clone())));
    let mut ports: BTreeMap<PodSelector, Vec<PortSet>> = BTreeMap::new();
    for (mut pods, listed) in dns.chain(rules) {
        pods.namespace = pods.namespace.or_else(|| compiled.namespace().map(str::to_owned));
        ports.entry(pods).or_default().push(listed);
    }
    ports.into_iter().map(|(pods, ports)| (pods, PortSet::union_of(&ports))).collect()
}

/// A trie of selectors by their sorted labels, which finds the selectors that match a pod without trying all of them.
#[derive(Default)]
struct SelectorTree<'a> {
    ports: Option<&'a PortSet>,
    narrower: HashMap<(&'a String, &'a String), SelectorTree<'a>>,
}

impl<'a> SelectorTree<'a> {
    /// Removes from `remaining` the ports of every selector that matches a pod with these sorted labels.
    fn subtract_ports(&self, labels: &[(&'a String, &'a String)], remaining: &mut PortSet) {
        if let Some(ports) = self.ports {
            *remaining = remaining.subtract(ports);
        }
        let mut rest = labels;
        while let Some((label, after)) = rest.split_first() {
            self.narrower.get(label).into_iter().for_each(|tree| tree.subtract_ports(after, remaining));
            rest = after;
        }
    }
}

/// Returns each selector of `policy` with the ports that `other` does not allow to a pod with exactly those labels.
pub fn beyond(policy: &Evaluator, other: Option<&Evaluator>) -> Vec<(PodSelector, PortSet)> {
    /// This limits the depth of the trie. A selector with more labels is matched only by an equal selector.
    const MAX_LABELS: usize = 64;
    let other_selectors = other.map(selectors).unwrap_or_default();
    let own_selectors = selectors(policy);
    let mut by_namespace: HashMap<&Option<String>, SelectorTree<'_>> = HashMap::new();
    for (pods, ports) in other_selectors.iter().filter(|(pods, _)| pods.labels.len() <= MAX_LABELS) {
        let root = by_namespace.entry(&pods.namespace).or_default();
        pods.labels.iter().fold(root, |tree, label| tree.narrower.entry(label).or_default()).ports = Some(ports);
    }
    let gains = own_selectors.iter().filter_map(|(pods, ports)| {
        let mut remaining = other_selectors.get(pods).map_or_else(|| ports.clone(), |equal| ports.subtract(equal));
        if let Some(tree) = by_namespace.get(&pods.namespace).filter(|_| !remaining.is_empty()) {
            tree.subtract_ports(&pods.labels.iter().collect::<Vec<_>>(), &mut remaining);
        }
        (!remaining.is_empty()).then(|| (pods.clone(), remaining))
    });
    gains.collect()
}
