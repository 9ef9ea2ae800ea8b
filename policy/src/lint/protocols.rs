//! Finds request rules and credentials on the well-known ports of protocols other than HTTP. The proxy handles every
//! connection to such a port as HTTP, so the clients of that protocol fail.

use std::collections::HashSet;

use super::warning::{MAX_COMPARED, rule_warning};
use crate::addresses::{Port, PortSet};
use crate::diagnostics::{Code, Diagnostic, Diagnostics, Location};
use crate::evaluator::Evaluator;
use crate::model::{Action, Rule};
use crate::names::DomainPattern;

/// Ports that are also common for HTTP servers, such as 9000, are left out.
const OTHER_PROTOCOLS: [(u16, &str); 29] = [
    (21, "FTP"),
    (22, "SSH"),
    (23, "Telnet"),
    (25, "SMTP"),
    (110, "POP3"),
    (143, "IMAP"),
    (389, "LDAP"),
    (445, "SMB"),
    (465, "SMTP"),
    (587, "SMTP"),
    (636, "LDAP"),
    (993, "IMAP"),
    (995, "POP3"),
    (1433, "SQL Server"),
    (1521, "Oracle Database"),
    (1883, "MQTT"),
    (3306, "MySQL"),
    (3389, "RDP"),
    (4222, "NATS"),
    (5432, "PostgreSQL"),
    (5671, "AMQP"),
    (5672, "AMQP"),
    (6379, "Redis"),
    (8883, "MQTT"),
    (9042, "Cassandra"),
    (9092, "Kafka"),
    (9418, "the Git protocol"),
    (11211, "Memcached"),
    (27017, "MongoDB"),
];

const HELP: &str = "request rules and credentials work only with HTTP, and any other client on their ports fails; \
    give `ports` that list only the HTTP ports";

pub(super) fn check(evaluator: &Evaluator, diagnostics: &mut Diagnostics) {
    if !evaluator.decrypts() {
        return;
    }
    let checks = ProtocolChecks::new(evaluator);
    // A domain set or a sandbox0 rule is written once but read as several rules or credentials, and gets one warning.
    let mut reported = HashSet::new();
    let mut is_first = |at: &Location| reported.insert((at.source.name().to_owned(), at.span.start));
    for (_, rule) in evaluator.rules().filter(|(_, rule)| !rule.http.is_empty() && !rule.is_implied()) {
        if let Some(ports) = checks.broken_by_rule(rule).filter(|_| is_first(&rule.location)) {
            diagnostics.push(rule_warning(Code::NotHttp, rule, &format!("requires HTTP on {ports}")).help(HELP));
        }
    }
    for (index, credential) in evaluator.compiled().policy.credentials.iter().enumerate() {
        let gets_credential = |name: &str| evaluator.credentials_for(name).any(|(other, _)| other == index);
        let mut hosts = credential.hosts.iter().filter_map(Rule::pattern);
        let broken = hosts.find_map(|host| Some((host, checks.broken(host, &credential.ports, gets_credential)?)));
        if let Some((host, ports)) = broken.filter(|_| is_first(&credential.location)) {
            let message = format!("the credential `{}` for `{host}` requires HTTP on {ports}", credential.name);
            diagnostics.push(Diagnostic::warning(Code::NotHttp, message).at(&credential.location, "").help(HELP));
        }
    }
}

fn other_protocols(ports: &PortSet) -> impl Iterator<Item = (u16, &'static str)> {
    OTHER_PROTOCOLS.into_iter().filter(|(number, _)| ports.contains(Port::tcp(*number)))
}

/// Names the first few ports, as in `port 5432 (PostgreSQL)`. Returns `None` if there are none.
fn describe(ports: impl Iterator<Item = (u16, &'static str)>) -> Option<String> {
    let ports: Vec<String> = ports.map(|(number, protocol)| format!("{number} ({protocol})")).collect();
    match ports.as_slice() {
        [] => None,
        [only] => Some(format!("port {only}")),
        [first, second] => Some(format!("ports {first} and {second}")),
        [first, second, ..] => Some(format!("ports {first}, {second} and others")),
    }
}

struct ProtocolChecks<'a> {
    evaluator: &'a Evaluator,
    /// A sample name for each of the first rules that allow another protocol's port. A wildcard may cover one of them.
    allowed_names: Vec<String>,
}

impl<'a> ProtocolChecks<'a> {
    fn new(evaluator: &'a Evaluator) -> Self {
        let allows = evaluator.live_name_allows().map(|(_, rule)| rule);
        let allows = allows.filter(|rule| rule.http.is_empty() && other_protocols(&rule.ports).next().is_some());
        let names = allows.filter_map(Rule::pattern).map(DomainPattern::witness);
        Self { evaluator, allowed_names: names.take(MAX_COMPARED).collect() }
    }

    fn broken_by_rule(&self, rule: &Rule) -> Option<String> {
        // An allow rule that lists the port by itself is probably meant for that protocol. A range only happens to
        // contain the port, so it matters only if the policy also allows other traffic there.
        let is_listed = |(number, _): &(u16, &str)| {
            rule.action == Action::Allow && rule.ports.ranges().contains(&(Port::tcp(*number), Port::tcp(*number)))
        };
        describe(other_protocols(&rule.ports).filter(is_listed))
            .or_else(|| self.broken(rule.pattern()?, &rule.ports, |_| true))
    }

    /// Describes the other protocols' ports among `ports` on which the policy allows any traffic to a domain of
    /// `pattern`. Only the domains that `applies` accepts count.
    fn broken(&self, pattern: &DomainPattern, ports: &PortSet, applies: impl Fn(&str) -> bool) -> Option<String> {
        other_protocols(ports).next()?;
        let (witness, apex) = (pattern.witness(), self.evaluator.compiled().policy.wildcard_apex);
        let narrower = self.allowed_names.iter().filter(|name| pattern.covers(name, apex));
        let mut names = std::iter::once(&witness).chain(narrower).filter(|name| applies(name));
        names.find_map(|name| describe(other_protocols(&ports.intersect(&self.ports_for_any_protocol(name)))))
    }

    /// Returns the ports of a domain that the default action or a rule without `http` allows.
    fn ports_for_any_protocol(&self, name: &str) -> PortSet {
        let index = self.evaluator.name_index();
        let first_deny = index.first_deny(name);
        if self.evaluator.default_verdict().passes() && first_deny.is_none() {
            return PortSet::all();
        }
        let allows = index.matches(name).flat_map(|matches| matches.allows.iter().take(MAX_COMPARED));
        let allows =
            allows.filter(|id| first_deny.is_none_or(|deny| **id < deny)).filter_map(|id| self.evaluator.rule(*id));
        PortSet::union_of(allows.filter(|rule| rule.http.is_empty()).map(|rule| &rule.ports))
    }
}
