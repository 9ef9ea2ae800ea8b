//! Defines the draft: the intermediate form that every input format is read into before it becomes a policy.

use egress_policy::read::rule::parse_target;
use egress_policy::{
    Action, Code, Credential, Diagnostic, Diagnostics, DomainPattern, Labels, Location, PortSet, RequestMatch, Rule,
    Target,
};
use ipnet::IpNet;

/// The workloads that a draft applies to. Drafts with the same scope are joined into one policy.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scope {
    /// The source does not say which workloads it applies to.
    Unstated,
    /// One job of a workflow. Jobs are never joined, because each has its own allowlist.
    Job,
    /// The workloads of a source whose rules are ordered. Such a draft is never joined, because the order would be
    /// lost.
    Standalone,
    Pods {
        namespace: Option<String>,
        in_every_namespace: bool,
        labels: Labels,
    },
}

/// How the rules of a draft are to be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Precedence {
    /// A deny wins regardless of its position, and `*.example.com` does not match `example.com`.
    DenyWins,
    /// The rules are already those of the finished policy, in their order.
    InOrder { wildcard_apex: bool },
}

/// A policy that is being converted.
#[derive(Clone)]
pub struct Draft {
    pub name: Option<String>,
    pub scope: Scope,
    pub default: Action,
    /// The place where the source leaves its default action to other policies. `default` is then only an assumption.
    pub unstated_default: Option<Location>,
    /// The first of Cilium's layer 7 rules that blocks something, which it does whatever the default action is.
    pub layer_7_rule: Option<Location>,
    /// Whether some rule allows every destination, which overrides `default`.
    pub allows_everything: bool,
    pub rules: Vec<Rule>,
    pub precedence: Precedence,
    pub credentials: Vec<Credential>,
    /// The ports that are denied for every destination pod.
    pub ports_denied_to_pods: PortSet,
    pub port_denies: Vec<PortDeny>,
    /// The patterns of Cilium's `dns` rules, exactly as they were written.
    pub dns_rules: Vec<String>,
    pub sources: Vec<String>,
    /// One warning for each way in which the policy is narrower or wider than its source.
    pub warnings: Vec<Diagnostic>,
    /// Further notes for the reader, which become comments at the top of the policy.
    pub remarks: Vec<String>,
    pub location: Location,
}

/// A deny that the policy format cannot express: it denies only some ports of a domain, or it denies every destination.
#[derive(Clone)]
pub struct PortDeny {
    /// The denied domains, or `None` for every domain and IP address.
    pub names: Option<DomainPattern>,
    pub ports: PortSet,
    pub location: Location,
}

/// How the source's tool treats a `*` that is not the whole first label, as in `api-*.example.com`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum InnerWildcard {
    MatchesNothing,
    CrossesDots,
}

impl Draft {
    pub fn new(location: &Location, default: Action) -> Self {
        Self {
            name: None,
            scope: Scope::Unstated,
            default,
            unstated_default: None,
            layer_7_rule: None,
            allows_everything: false,
            rules: Vec::new(),
            precedence: Precedence::DenyWins,
            credentials: Vec::new(),
            ports_denied_to_pods: PortSet::default(),
            port_denies: Vec::new(),
            dns_rules: Vec::new(),
            sources: vec![location.source.name().to_owned()],
            warnings: Vec::new(),
            remarks: Vec::new(),
            location: location.source.locate(location.span.start..location.span.start),
        }
    }

    /// Starts a draft for a list whose entries get `action`. The default is the opposite action.
    pub fn for_list(location: &Location, action: Action) -> Self {
        Self::new(location, if action == Action::Allow { Action::Deny } else { Action::Allow })
    }

    pub fn add(&mut self, action: Action, target: Target, ports: &PortSet, location: &Location) {
        self.rules.push(Rule::new(action, target, ports.clone(), location.clone()));
    }

    /// Adds a rule for the requests that match one of `http`. If that is every request, an allow needs no `http`.
    pub fn add_requests(
        &mut self,
        action: Action,
        target: Target,
        ports: &PortSet,
        http: &[RequestMatch],
        location: &Location,
    ) {
        let mut rule = Rule::new(action, target, ports.clone(), location.clone());
        if action == Action::Deny || !http.contains(&RequestMatch::default()) {
            rule.http = http.to_vec();
        }
        // An empty list matches no request here, but in a rule it would match all traffic.
        self.rules.extend((!http.is_empty()).then_some(rule));
    }

    /// Reports a condition of the source that no policy can check. It must not be one that blocks a destination.
    pub fn warn_widened(&mut self, location: &Location, message: impl Into<String>) {
        self.warnings.push(Diagnostic::warning(Code::Widened, message).at(location, ""));
    }

    pub fn warn_narrowed(&mut self, location: &Location, message: impl Into<String>) {
        self.warnings.push(Diagnostic::warning(Code::Narrowed, message).at(location, ""));
    }

    pub fn leave_out(&mut self, location: &Location, what: &str, why: &str) {
        self.warn_narrowed(location, format!("left out {what}: {why}"));
    }

    /// Handles a rule that cannot be converted. An allow is left out with a warning. A deny is an error, because
    /// leaving it out would widen the policy.
    pub fn no_equivalent(
        &mut self,
        action: Action,
        location: &Location,
        what: &str,
        why: &str,
        diagnostics: &mut Diagnostics,
    ) {
        match action {
            Action::Allow => self.leave_out(location, what, why),
            Action::Deny => {
                diagnostics.push(would_widen(location, &format!("the deny of {what} has no equivalent: {why}")))
            }
        }
    }

    /// Parses one entry of a domain list: a domain name, a wildcard pattern or a single IP address. Returns `None` for
    /// an entry that needs no rule or cannot be converted.
    pub fn parse_host(
        &mut self,
        action: Action,
        text: &str,
        inner_wildcard: InnerWildcard,
        location: &Location,
        diagnostics: &mut Diagnostics,
    ) -> Option<Target> {
        let why = match parse_target(text) {
            // Loopback is always allowed, so it needs no rule.
            Ok(Target::Addresses { network: Some(network), .. }) if network.addr().is_loopback() => return None,
            Ok(_) if text.eq_ignore_ascii_case("localhost") => return None,
            Ok(_) if text.contains('/') => "the source's tool does not match IP ranges".to_owned(),
            Ok(Target::Name { pattern, .. }) if pattern.is_starred() => match (inner_wildcard, action) {
                (InnerWildcard::MatchesNothing, _) => {
                    "the source's tool supports `*` only as the whole first label".to_owned()
                }
                (InnerWildcard::CrossesDots, Action::Deny) => {
                    "its `*` also matches dots, so it can span several labels".to_owned()
                }
                (InnerWildcard::CrossesDots, Action::Allow) => {
                    self.warn_narrowed(location, format!("the `*` inside `{text}` now matches only within one label"));
                    return Some(domain_target(pattern));
                }
            },
            Ok(target) => return Some(target),
            Err(invalid) => match invalid.message.strip_prefix(&format!("`{text}`")) {
                Some(rest) => format!("it{rest}"),
                None => invalid.message,
            },
        };
        self.no_equivalent(action, location, &format!("`{text}`"), &why, diagnostics);
        None
    }

    pub fn remark(&mut self, remark: &str) {
        if !self.remarks.iter().any(|known| known == remark) {
            self.remarks.push(remark.to_owned());
        }
    }
}

/// Builds the error for a restriction that cannot be converted and must not be dropped.
pub fn would_widen(location: &Location, message: &str) -> Diagnostic {
    let error = Diagnostic::error(Code::Unsupported, message).at(location, "");
    error.help("leaving it out would widen the policy; rewrite or remove it in the source, and convert again")
}

pub fn domain_target(pattern: DomainPattern) -> Target {
    Target::Name { pattern, within: Vec::new() }
}

pub fn ip_target(network: IpNet) -> Target {
    Target::Addresses { network: Some(network), except: Vec::new() }
}

/// Returns the two targets that match a domain and all of its subdomains.
pub fn with_subdomains(pattern: &DomainPattern) -> [Target; 2] {
    [false, true].map(|wildcard| domain_target(DomainPattern { base: pattern.base.clone(), wildcard }))
}
