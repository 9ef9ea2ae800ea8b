//! The pods that one policy reaches and another does not.

use std::collections::{BTreeMap, HashMap};

use egress_policy::{Evaluator, PodSelector, PortSet};

/// The ports of each selector, the cluster's DNS among them.
fn selectors(evaluator: &Evaluator) -> BTreeMap<PodSelector, PortSet> {
    let compiled = evaluator.compiled();
    // A gateway with an address is its pods' only resolver.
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

/// Selectors as a tree of their sorted labels, so that those which select a pod are found without trying them all.
#[derive(Default)]
struct Tree<'a> {
    ports: Option<&'a PortSet>,
    narrower: HashMap<(&'a String, &'a String), Tree<'a>>,
}

impl<'a> Tree<'a> {
    fn close(&self, labels: &[(&'a String, &'a String)], open: &mut PortSet) {
        if let Some(ports) = self.ports {
            *open = open.subtract(ports);
        }
        let mut rest = labels;
        while let Some((label, after)) = rest.split_first() {
            self.narrower.get(label).into_iter().for_each(|tree| tree.close(after, open));
            rest = after;
        }
    }
}

/// Each selector of `policy`, with the ports that `other` does not open to a pod with just those labels.
pub fn beyond(policy: &Evaluator, other: Option<&Evaluator>) -> Vec<(PodSelector, PortSet)> {
    /// Bounds the depth of the tree. A selector with more labels is only matched by its equal.
    const MAX_LABELS: usize = 64;
    let theirs = other.map(selectors).unwrap_or_default();
    let mine = selectors(policy);
    let mut by_namespace: HashMap<&Option<String>, Tree<'_>> = HashMap::new();
    for (pods, ports) in theirs.iter().filter(|(pods, _)| pods.labels.len() <= MAX_LABELS) {
        let root = by_namespace.entry(&pods.namespace).or_default();
        pods.labels.iter().fold(root, |tree, label| tree.narrower.entry(label).or_default()).ports = Some(ports);
    }
    let gains = mine.iter().filter_map(|(pods, ports)| {
        let mut open = theirs.get(pods).map_or_else(|| ports.clone(), |equal| ports.subtract(equal));
        if let Some(tree) = by_namespace.get(&pods.namespace).filter(|_| !open.is_empty()) {
            tree.close(&pods.labels.iter().collect::<Vec<_>>(), &mut open);
        }
        (!open.is_empty()).then(|| (pods.clone(), open))
    });
    gains.collect()
}
