//! A policy in the making, which every kind of source is read into.

use egress_policy::read::rule::parse_target;
use egress_policy::{Action, Code, Diagnostic, Diagnostics, DomainPattern, Labels, Location, PortSet, Rule, Target};
use ipnet::IpNet;

/// Whom a draft is for. Drafts for the same pods become one policy.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scope {
    /// The source does not say.
    Unstated,
    /// One job of a workflow, which shares its list with no other.
    Job,
    Pods {
        namespace: Option<String>,
        in_every_namespace: bool,
        labels: Labels,
    },
}

/// Its denies win wherever they stand, and none of its wildcards matches its own base.
#[derive(Clone)]
pub struct Draft {
    pub name: Option<String>,
    pub scope: Scope,
    pub default: Action,
    /// A rule allows every destination, which outweighs any default.
    pub allows_everything: bool,
    pub rules: Vec<Rule>,
    /// The ports that are denied at every pod.
    pub closed_to_pods: PortSet,
    pub port_denies: Vec<PortDeny>,
    /// The patterns of Cilium's `dns` rules, as they were written.
    pub dns_rules: Vec<String>,
    pub sources: Vec<String>,
    /// Each way in which the policy is narrower than its source.
    pub warnings: Vec<Diagnostic>,
    /// What else its reader should know.
    pub remarks: Vec<String>,
    pub location: Location,
}

/// A deny that no rule can say: of some ports of a name, or of every destination.
#[derive(Clone)]
pub struct PortDeny {
    /// `None` for every name and address.
    pub names: Option<DomainPattern>,
    pub ports: PortSet,
    pub location: Location,
}

/// What a source makes of a star that is not the whole first label.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum InnerStar {
    MatchesNothing,
    CrossesDots,
}

impl Draft {
    pub fn new(location: &Location, default: Action) -> Self {
        Self {
            name: None,
            scope: Scope::Unstated,
            default,
            allows_everything: false,
            rules: Vec::new(),
            closed_to_pods: PortSet::default(),
            port_denies: Vec::new(),
            dns_rules: Vec::new(),
            sources: vec![location.source.name().to_owned()],
            warnings: Vec::new(),
            remarks: Vec::new(),
            location: location.source.locate(location.span.start..location.span.start),
        }
    }

    /// For a list whose entries have this action, so that all else has the other.
    pub fn of_list(location: &Location, action: Action) -> Self {
        Self::new(location, if action == Action::Allow { Action::Deny } else { Action::Allow })
    }

    pub fn add(&mut self, action: Action, target: Target, ports: &PortSet, location: &Location) {
        self.rules.push(Rule::new(action, target, ports.clone(), location.clone()));
    }

    pub fn narrow(&mut self, location: &Location, message: impl Into<String>) {
        self.warnings.push(Diagnostic::warning(Code::Narrowed, message).at(location, ""));
    }

    pub fn leave_out(&mut self, location: &Location, what: &str, why: &str) {
        self.narrow(location, format!("left out {what}: {why}"));
    }

    /// Leaves out an allow that has no equal, and refuses such a deny.
    pub fn lacks_equal(
        &mut self,
        action: Action,
        location: &Location,
        what: &str,
        why: &str,
        diagnostics: &mut Diagnostics,
    ) {
        match action {
            Action::Allow => self.leave_out(location, what, why),
            Action::Deny => diagnostics.push(widening(location, &format!("the deny of {what} has no equal: {why}"))),
        }
    }

    /// Reads a host of a list of domains: a name, a pattern or one address.
    pub fn host(
        &mut self,
        action: Action,
        text: &str,
        stars: InnerStar,
        location: &Location,
        diagnostics: &mut Diagnostics,
    ) -> Option<Target> {
        let why = match parse_target(text) {
            // Loopback is always open.
            Ok(Target::Addresses { network: Some(network), .. }) if network.addr().is_loopback() => return None,
            Ok(_) if text.eq_ignore_ascii_case("localhost") => return None,
            Ok(_) if text.contains('/') => "that tool matches no ranges".to_owned(),
            Ok(Target::Name { pattern, .. }) if pattern.is_starred() => match (stars, action) {
                (InnerStar::MatchesNothing, _) => "that tool takes a `*` only as the whole first label".to_owned(),
                (InnerStar::CrossesDots, Action::Deny) => "its `*` also matches dots".to_owned(),
                (InnerStar::CrossesDots, Action::Allow) => {
                    self.narrow(location, format!("a `*` inside `{text}` now stays within one label"));
                    return Some(name(pattern));
                }
            },
            Ok(target) => return Some(target),
            Err(invalid) => invalid.message.replace(&format!("`{text}`"), "it"),
        };
        self.lacks_equal(action, location, &format!("`{text}`"), &why, diagnostics);
        None
    }

    pub fn remark(&mut self, remark: &str) {
        if !self.remarks.iter().any(|known| known == remark) {
            self.remarks.push(remark.to_owned());
        }
    }
}

pub fn widening(location: &Location, message: &str) -> Diagnostic {
    let error = Diagnostic::error(Code::Unsupported, message).at(location, "");
    error.help("leaving it out would widen the policy; rewrite or remove it in the source, and convert again")
}

pub fn name(pattern: DomainPattern) -> Target {
    Target::Name { pattern, within: Vec::new() }
}

pub fn addresses(network: IpNet) -> Target {
    Target::Addresses { network: Some(network), except: Vec::new() }
}

/// A name, and every name below it.
pub fn with_subdomains(pattern: &DomainPattern) -> [Target; 2] {
    [false, true].map(|wildcard| name(DomainPattern { base: pattern.base.clone(), wildcard }))
}
