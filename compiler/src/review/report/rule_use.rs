//! Finds out which allow rules of one policy the logged traffic used.
//!
//! Each line is evaluated against the policy, which may have changed since the line was written. People remove the
//! rules that are reported as unused, so every doubt counts as a use.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;

use egress_policy::{Action, Basis, DomainName, Evaluator, Port, PortSet, Request, Rule, RuleId, Target};

use crate::review::audit_line::{AuditLine, Event, Outcome};
use crate::spec::layout::Layout;
use crate::spec::names::{HOOK_SUFFIX, copy_name};

/// What a sidecar calls a policy that has no `name`. The compiler would name it after its file.
const UNNAMED: &str = "default";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Use {
    Unused,
    /// The logs could not show a use of the rule.
    Unknown,
    Used,
}

pub struct RuleUse<'a> {
    pub policy: &'a Evaluator,
    /// The name of the policy's copy for Helm and Argo CD hooks.
    hook_name: String,
    /// The allow rules, keyed by their text in the audit log.
    by_text: HashMap<String, Vec<RuleId>>,
    used: HashSet<RuleId>,
    /// The first rule that allows each domain that was resolved.
    resolved: HashSet<RuleId>,
    pub saw_line: bool,
    saw_connection: bool,
    /// A gateway does not see the traffic that its workloads' NetworkPolicy allows by IP address.
    is_gateway: bool,
}

impl<'a> RuleUse<'a> {
    pub fn new(policy: &'a Evaluator) -> Self {
        let mut by_text: HashMap<String, Vec<RuleId>> = HashMap::new();
        for (id, rule) in policy.rules().filter(|(_, rule)| rule.action == Action::Allow) {
            by_text.entry(format!("{rule:#}")).or_default().push(id);
        }
        Self {
            policy,
            hook_name: copy_name(policy.compiled().name(), HOOK_SUFFIX),
            by_text,
            used: HashSet::new(),
            resolved: HashSet::new(),
            saw_line: false,
            saw_connection: false,
            is_gateway: match Layout::of(policy.compiled()) {
                Layout::Sidecar => false,
                Layout::Gateway(_) => true,
            },
        }
    }

    pub fn observe(&mut self, line: &AuditLine) {
        let own_names = [self.policy.compiled().name(), &self.hook_name, UNNAMED];
        if line.fields.policy.as_deref().is_some_and(|name| !own_names.contains(&name)) {
            return;
        }
        self.saw_line = true;
        self.saw_connection |= !line.fields.is_lookup();
        self.is_gateway |= line.fields.client.is_some();
        if line.outcome == Outcome::Blocked {
            return;
        }
        let (name, address) = match &line.event {
            Event::Lookup(name) => (Some(name), None),
            Event::Connection { name, address, .. } => (name.as_ref(), *address),
            Event::InCluster | Event::InvalidHost => (None, line.fields.address),
        };
        let mut matching = name.map(|name| self.policy.lookup(name.as_str()).allows).unwrap_or_default();
        self.resolved.extend(matching.first());
        if !line.fields.is_lookup() {
            let by_name = name.map(|name| self.domain_rules(name, &matching, line)).unwrap_or_default();
            let by_address = address.map(|address| self.ip_rules(address, line.fields.port())).unwrap_or_default();
            self.used.extend(by_name.iter().chain(&by_address));
            matching.extend(by_address);
        }
        // The sidecar knows more than the line says, such as the other domains that have the same IP address.
        let named = line.fields.rule.as_ref().and_then(|text| self.by_text.get(text));
        self.used.extend(named.filter(|named| !named.iter().any(|id| matching.contains(id))).into_iter().flatten());
    }

    /// Returns those of a domain's `allows` that a connection or a request may have needed.
    fn domain_rules(&self, name: &DomainName, allows: &[RuleId], line: &AuditLine) -> Vec<RuleId> {
        let (fields, port) = (&line.fields, line.fields.port());
        let request = fields.method.as_ref().zip(fields.path.as_ref()).filter(|(_, path)| has_one_meaning(path));
        let ruling = request.map(|(method, path)| {
            self.policy.request(name.as_str(), port, fields.address, &Request::new(method, path, false))
        });
        let deciding = ruling.and_then(|ruling| self.permanent_allow(ruling.decision.basis));
        let may_allow_request = |id: RuleId, rule: &Rule| match (deciding, &fields.method) {
            (Some(deciding), _) => id == deciding,
            (None, Some(method)) => {
                rule.http.iter().any(|http| http.methods.is_empty() || http.methods.contains(method))
            }
            // A line with only bytes follows the lines of its requests.
            (None, None) => line.count > 0,
        };
        let is_needed = |id: &RuleId| {
            let rule = self.policy.rule(*id);
            rule.is_some_and(|rule| rule.ports.contains(port) && (rule.http.is_empty() || may_allow_request(*id, rule)))
        };
        allows.iter().copied().filter(is_needed).collect()
    }

    /// Returns the IP rules that a connection may have needed.
    fn ip_rules(&self, address: IpAddr, port: Port) -> Vec<RuleId> {
        if !self.policy.allowed().contains(address, port) {
            return Vec::new();
        }
        // Port 853 also needs a rule that lists it, which may not be the first one that matches.
        let deciding = self.permanent_allow(self.policy.connect(address, port, &[]).basis);
        if let Some(id) = deciding.filter(|_| !PortSet::tcp_and_udp(853).contains(port)) {
            return vec![id];
        }
        let matches = |(id, rule): &(RuleId, &Rule)| {
            matches!(rule.target, Target::Addresses { .. })
                && rule.ports.contains(port)
                && self.policy.addresses(*id).contains(address)
        };
        self.policy.rules().filter(matches).map(|(id, _)| id).collect()
    }

    /// Returns the rule that decided, if it is an allow that never expires. Otherwise a later rule may be needed too.
    fn permanent_allow(&self, basis: Basis) -> Option<RuleId> {
        let Basis::Rule(id) = basis else { return None };
        self.policy.rule(id).filter(|rule| rule.action == Action::Allow && rule.expires.is_none()).map(|_| id)
    }

    /// Returns each of the policy's own allow rules, with its use.
    pub fn rules(&self) -> impl Iterator<Item = (&'a Rule, Use)> {
        let (policy, used) = (self.policy, self.used.iter().filter_map(|id| self.policy.rule(*id)));
        // A lookup does not need the first rule for its domain if another rule for exactly that domain stays.
        let still_resolved: HashSet<_> = used
            .filter(|rule| rule.expires.is_none())
            .filter_map(Rule::pattern)
            .filter(|pattern| pattern.is_exact())
            .collect();
        // Under `claims`, the NetworkPolicy opens no IP rule by itself, so the gateway sees that traffic too.
        let sees_ip_rules = !self.is_gateway || policy.compiled().claims().is_some();
        let own = policy
            .rules()
            .filter(move |(id, rule)| rule.action == Action::Allow && !rule.is_implied() && !policy.is_tier_rule(*id));
        own.map(move |(id, rule)| {
            let usage = match &rule.target {
                _ if self.used.contains(&id) => Use::Used,
                Target::Name { pattern, .. } if self.resolved.contains(&id) && !still_resolved.contains(pattern) => {
                    Use::Used
                }
                Target::Name { .. } if self.saw_line => Use::Unused,
                Target::Addresses { .. } if self.saw_connection && sees_ip_rules => Use::Unused,
                _ => Use::Unknown,
            };
            (rule, usage)
        })
    }
}

/// Whether all servers read a path in the same way. Otherwise each of its interpretations may need its own rule.
fn has_one_meaning(path: &str) -> bool {
    let is_plain = |byte: u8| byte.is_ascii_graphic() && !b"%\\;?#".contains(&byte);
    path.bytes().all(is_plain) && !path.contains("//") && !path.contains("/.")
}
