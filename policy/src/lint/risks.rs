//! Warns about rules that are valid but probably allow more than their author intends.

use std::collections::BTreeMap;
use std::net::IpAddr;

use crate::addresses::{Port, PortSet, Protocol, Region};
use crate::diagnostics::{Code, Diagnostic, Diagnostics};
use crate::evaluator::{Basis, Evaluator, RuleId};
use crate::model::{Action, Facts, Rule, Target};
use crate::names::public_suffix;

/// The best-known public DNS-over-HTTPS resolvers. Any server can be such a resolver, so these lists only catch
/// mistakes.
const DOH_NAMES: [&str; 16] = [
    "cloudflare-dns.com",
    "dns.adguard-dns.com",
    "dns.adguard.com",
    "dns.alidns.com",
    "dns.cloudflare.com",
    "dns.google",
    "dns.google.com",
    "dns.mullvad.net",
    "dns.nextdns.io",
    "dns.quad9.net",
    "doh.cleanbrowsing.org",
    "doh.opendns.com",
    "doh.pub",
    "freedns.controld.com",
    "mozilla.cloudflare-dns.com",
    "one.one.one.one",
];
const DOH_ADDRESSES: [&str; 10] = [
    "1.0.0.1",
    "1.1.1.1",
    "8.8.4.4",
    "8.8.8.8",
    "9.9.9.9",
    "149.112.112.112",
    "208.67.222.222",
    "2001:4860:4860::8888",
    "2606:4700:4700::1111",
    "2620:fe::fe",
];

fn warning(code: Code, rule: &Rule, what: &str, help: &str) -> Diagnostic {
    Diagnostic::warning(code, format!("`{rule}` {what}")).at(&rule.location, "").help(help)
}

pub fn report(evaluator: &Evaluator, diagnostics: &mut Diagnostics) {
    let doh_resolvers_by_rule = doh_resolvers_by_rule(evaluator);
    let metadata = evaluator.compiled().facts.matched_by(&Facts::METADATA);
    let metadata = Region::new(&metadata, &PortSet::all()).subtract(evaluator.closed());
    for (id, rule) in evaluator.rules().filter(|(_, rule)| rule.action == Action::Allow && !rule.is_implied()) {
        if let Some(shared) = shared_suffix(rule) {
            let what = format!("allows domains that you do not control: anyone can get a subdomain of `{shared}`");
            diagnostics.push(warning(Code::SharedWildcard, rule, &what, "list only the domains that you need"));
        }
        if let Some(resolver) = doh_resolvers_by_rule.get(&id) {
            let what = format!("allows the DNS-over-HTTPS resolver {resolver}");
            let help = match rule.is_list_entry() {
                true => "DNS lookups sent there bypass the sidecar and can leak data; remove or narrow this entry",
                false => {
                    "DNS lookups sent there bypass the sidecar and can leak data; deny the resolver, or narrow this \
                     rule"
                }
            };
            diagnostics.push(warning(Code::DohResolver, rule, &what, help));
        }
        if metadata.overlaps(&evaluator.addresses(id), &rule.ports) {
            let help = match evaluator.compiled().facts.dns {
                Some(_) => "any code in the pod can then obtain the cloud credentials of the node or the pod",
                None => "any code in the workload can then obtain the cloud credentials of the machine",
            };
            diagnostics.push(warning(Code::MetadataAddress, rule, "allows a cloud metadata address", help));
        }
        if matches!(rule.target, Target::Name { .. }) && rule.ports.is_all() {
            let help = match rule.is_list_entry() {
                true => "add the port that it needs, as in `example.com:443`",
                false => "list the ports that it needs, as in `{action: allow, target: …, ports: [443]}`",
            };
            diagnostics.push(warning(Code::AnyPort, rule, "allows every protocol and port", help));
        }
    }
    report_credentials(evaluator, diagnostics);
}

/// Returns the domain under which anyone could get a subdomain that the rule matches.
fn shared_suffix(rule: &Rule) -> Option<&str> {
    Some(rule.pattern().filter(|pattern| !pattern.is_exact())?.suffix())
        .filter(|domain| public_suffix::is_shared(domain))
}

fn report_credentials(evaluator: &Evaluator, diagnostics: &mut Diagnostics) {
    for credential in &evaluator.compiled().policy.credentials {
        for (host, shared) in credential.hosts.iter().filter_map(|host| Some((host, shared_suffix(host)?))) {
            let name = &credential.name;
            let message = format!(
                "the credential `{name}` could be sent to a third party: anyone can get a subdomain of `{shared}`"
            );
            let warning = Diagnostic::warning(Code::SharedWildcard, message).at(&host.location, "");
            diagnostics.push(warning.help("list the hosts that the secret is for"));
        }
    }
}

/// Maps each rule that allows HTTPS to a public resolver to the first such resolver.
fn doh_resolvers_by_rule(evaluator: &Evaluator) -> BTreeMap<RuleId, &'static str> {
    let https = [Port::tcp(443), Port::new(Protocol::Udp, 443)];
    let mut found = BTreeMap::new();
    for name in DOH_NAMES {
        let opens =
            |id: &RuleId| evaluator.rule(*id).is_some_and(|rule| https.iter().any(|port| rule.ports.contains(*port)));
        for id in evaluator.lookup(name).allows.into_iter().filter(opens) {
            found.entry(id).or_insert(name);
        }
    }
    for (text, address) in DOH_ADDRESSES.iter().filter_map(|text| Some((*text, text.parse::<IpAddr>().ok()?))) {
        let address = evaluator.compiled().facts.reached_at(address);
        for decision in https.map(|port| evaluator.connect(address, port, &[])) {
            if let (Basis::Rule(id), true) = (decision.basis, decision.verdict.passes()) {
                found.entry(id).or_insert(text);
            }
        }
    }
    found
}

/// Warns about two policies that select the same pods. NetworkPolicies are additive, so the stricter one restricts
/// nothing. Outside Kubernetes, `podSelector` has no effect.
pub fn report_shared_pods(policies: &[Evaluator], diagnostics: &mut Diagnostics) {
    let mut owners = BTreeMap::new();
    for policy in policies.iter().map(Evaluator::compiled).filter(|policy| policy.facts.dns.is_some()) {
        let first = *owners.entry((policy.namespace(), policy.pod_selector())).or_insert(policy);
        if first.name() != policy.name() {
            let message = format!(
                "`{}` and `{}` select the same pods, which can reach whatever either policy allows",
                first.name(),
                policy.name()
            );
            let warning = Diagnostic::warning(Code::Conflict, message).at(&policy.policy.location, "");
            diagnostics.push(
                warning
                    .at(&first.policy.location, "the other policy")
                    .help("merge them, or give each its own `podSelector`"),
            );
        }
    }
}
