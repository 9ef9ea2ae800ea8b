//! Warnings about rules that can never take effect or that change nothing.

mod addresses;
mod names;
mod requests;
mod services;
mod sets;

use std::collections::HashMap;

use crate::{Code, Diagnostic, Diagnostics, Evaluator, PodSelector, PortSet, Region, Rule, RuleId, Target};
use crate::{Layout, Verdict, labels};

/// How many other rules one rule is compared with, which keeps the work linear in the number of rules.
const MAX_COMPARED: usize = 64;

/// Reports what the compiler and the sidecar warn of: at most one finding a rule.
pub fn lint(evaluator: &Evaluator, diagnostics: &mut Diagnostics) {
    let names = names::Names::new(evaluator);
    let mut addresses = addresses::Addresses::new(evaluator);
    let services = services::Services::new(evaluator);
    let mut pods: HashMap<Option<&str>, Vec<RuleId>> = HashMap::new();
    for (id, rule) in evaluator.pod_rules() {
        pods.entry(rule.pods().and_then(|pods| namespace(evaluator, pods))).or_default().push(id);
    }

    let mut findings = Vec::new();
    let mut seen: HashMap<_, &Rule> = HashMap::new();
    for (id, rule) in evaluator.rules().filter(|(id, rule)| !evaluator.is_tier_rule(*id) && !rule.is_implied()) {
        let first = *seen.entry(rule.meaning()).or_insert(rule);
        let finding = match &rule.target {
            _ if !std::ptr::eq(first, rule) => Some(
                finding(Code::DuplicateRule, rule, "repeats an earlier rule")
                    .at(&first.location, "the first")
                    .help("remove it"),
            ),
            Target::Name { pattern, .. } if !rule.http.is_empty() => requests::check(evaluator, id, rule, pattern),
            Target::Name { pattern, .. } => names
                .check(id, rule, pattern)
                .or_else(|| addresses.check_name(id, rule))
                .or_else(|| addresses.check_ipv4(id, rule)),
            Target::Addresses { network, .. } => addresses.check(id, rule, network),
            Target::Pods(selector) => check_pods(evaluator, id, rule, selector, &pods),
        };
        findings.push((rule, finding.or_else(|| services.check(id, rule))));
    }
    sets::report(findings, diagnostics);
    evaluator.blocked_credentials().into_iter().for_each(|error| diagnostics.push(error));
    check_policy(evaluator, diagnostics);
}

fn finding(code: Code, rule: &Rule, what: &str) -> Diagnostic {
    Diagnostic::warning(code, format!("`{rule}` {what}")).at(&rule.location, "")
}

fn covered(rule: &Rule, by: &Rule) -> Diagnostic {
    finding(Code::DeadRule, rule, &format!("changes nothing: `{by}` covers it"))
        .at(&by.location, "that rule")
        .help("remove it, or narrow the other rule")
}

/// Whether the rule `outer` makes `inner` needless by its ports and `inspect`. Of two equals, the later one is needless.
fn prevails(outer: (RuleId, &Rule), inner: (RuleId, &Rule), same_target: bool) -> bool {
    let equal = same_target && outer.1.has_same_traffic(inner.1);
    outer.1.covers_traffic_of(inner.1) && (!equal || outer.0 < inner.0)
}

fn namespace<'a>(evaluator: &'a Evaluator, pods: &'a PodSelector) -> Option<&'a str> {
    pods.namespace.as_deref().or(evaluator.compiled().namespace())
}

fn check_pods(
    evaluator: &Evaluator,
    id: RuleId,
    rule: &Rule,
    selector: &PodSelector,
    by_namespace: &HashMap<Option<&str>, Vec<RuleId>>,
) -> Option<Diagnostic> {
    let facts = &evaluator.compiled().facts;
    if facts.dns.is_none() {
        let help = "outside Kubernetes, allow the service by name or address; in a cluster, compile the policy for it";
        return Some(finding(Code::UnreachablePods, rule, "opens nothing: the profile has no pods").help(help));
    }
    let lists = |port: u16| rule.ports.port_ranges().any(|range| (range.first, range.last) == (port, port));
    let has_sidecar = evaluator.compiled().layout() == Layout::Sidecar;
    if let Some(dns) = facts.dns_pods().iter().find(|dns| has_sidecar && lists(dns.port)) {
        let what =
            format!("does not open port {} behind the sidecar, which keeps the cluster's DNS to itself", dns.port);
        let help = "lookups need no rule; to use another resolver, make it the sidecar's upstream";
        return Some(finding(Code::UnreachablePods, rule, &what).help(help));
    }
    let others = by_namespace.get(&namespace(evaluator, selector))?.iter().rev().take(MAX_COMPARED);
    let mut others = others.filter_map(|other| Some((*other, evaluator.rule(*other)?)));
    let wider = others.find(|(other_id, other)| {
        other.pods().is_some_and(|pods| {
            let same = pods.labels == selector.labels && !evaluator.is_tier_rule(*other_id);
            labels::selects(&pods.labels, &selector.labels) && prevails((*other_id, other), (id, rule), same)
        })
    });
    wider.map(|(_, other)| covered(rule, other))
}

fn check_policy(evaluator: &Evaluator, diagnostics: &mut Diagnostics) {
    let (policy, facts) = (&evaluator.compiled().policy, &evaluator.compiled().facts);
    if let Some(location) = policy.audit.as_ref().filter(|_| evaluator.default_verdict() == Verdict::WouldBlock) {
        let warning =
            Diagnostic::warning(Code::AuditMode, "this policy lets every public address through, and only logs");
        diagnostics.push(warning.at(location, "").help("remove `audit: true` before you run untrusted code"));
    }
    // The rest is about what a sidecar leaves to the CNI.
    if evaluator.pod_rules().next().is_none() || evaluator.compiled().layout() != Layout::Sidecar {
        return;
    }
    if !facts.protect_private && !facts.knows_cluster_ranges() {
        let message =
            "the sidecar cannot leave pods to the CNI: the profile lacks their ranges and protects no private ones";
        let warning =
            Diagnostic::warning(Code::UnreachablePods, message).at(&policy.location, "this policy names pods");
        diagnostics.push(warning.help("set `podCidrs` and `serviceCidrs` in the profile, or use `tier: isolated`"));
    }
    let cluster = Region::new(&facts.cluster_addresses(), &PortSet::all());
    for (id, rule) in evaluator.rules() {
        if matches!(&rule.target, Target::Name { within, .. } if !within.is_empty())
            && cluster.overlaps(&evaluator.addresses(id), &rule.ports)
        {
            let what = "covers addresses where pods or Services may be, and the sidecar will block pod rules there";
            let help = match facts.knows_cluster_ranges() {
                true => "keep `within` clear of the pod and service ranges; reach pods with a `pods` rule",
                false => "give the cluster's `podCidrs` and `serviceCidrs` with `--profile`, or use `tier: isolated`",
            };
            diagnostics.push(finding(Code::WithinOverlap, rule, what).help(help));
        }
    }
}
