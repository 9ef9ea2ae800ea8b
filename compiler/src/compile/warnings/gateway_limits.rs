//! Warns about traffic that a policy allows but the gateway layout blocks, and about DNS lookups that it cannot filter.

use egress_policy::{
    Action, Code, Diagnostic, Diagnostics, Evaluator, Listener, PortRange, PortSet, Rule, Target, Verdict,
    sidecar_ports,
};
use egress_tiers::Profile;

use crate::compile::gateway_key::gateway_location;
use crate::compile::plan::canary_port;
use crate::compile::plan::gateway::resolver_ports;
use crate::compile::plan::ports::{all_tcp, tcp_ports};
use crate::spec::layout::GatewayMode;

/// An allowed domain resolves to the gateway even if an IP rule covers its server, so the client must skip DNS.
const USE_IP_ADDRESS: &str = "allow the server's IP address, and connect to that address instead of the domain";
const USE_PROXY: &str = "a client can reach it by using the gateway's port 3128 as its HTTP proxy";

pub(super) fn report(evaluator: &Evaluator, mode: GatewayMode, profile: &Profile, diagnostics: &mut Diagnostics) {
    let mut reporter = Reporter { evaluator, mode, diagnostics };
    reporter.check_protocols();
    reporter.check_default_action();
    reporter.check_filtered_ip_rules();
    if profile.start_gate.is_on() && evaluator.compiled().facts.dns.is_some() {
        reporter.check_canary_port();
    }
    match mode {
        GatewayMode::Transparent => {
            reporter.check_listeners();
            reporter.check_ip_and_pod_rules();
        }
        GatewayMode::ExplicitProxy => reporter.check_lookups(),
    }
}

/// Returns whether a rule lists the canary port by itself. A range that happens to include the port does not count.
fn lists_canary_port(rule: &Rule) -> bool {
    let is_canary = |range: PortRange| PortSet::from_port_ranges([range]) == canary_port::port();
    rule.ports.port_ranges().any(is_canary)
}

struct Reporter<'a> {
    evaluator: &'a Evaluator,
    mode: GatewayMode,
    diagnostics: &'a mut Diagnostics,
}

impl<'a> Reporter<'a> {
    /// Reports one warning for all of `rules`, at the first of them.
    fn warn(&mut self, rules: Vec<&Rule>, problem: &str, help: &str) {
        let Some(first) = rules.first() else { return };
        let subject = match rules.len() - 1 {
            0 => format!("`{first}`"),
            more => format!("`{first}` and {more} more"),
        };
        let warning = Diagnostic::warning(Code::NotCarried, format!("{subject}: {problem}"));
        self.diagnostics.push(warning.at(&first.location, "").help(help));
    }

    fn domain_allows(&self, matches: impl Fn(&Rule) -> bool) -> Vec<&'a Rule> {
        self.evaluator.live_name_allows().map(|(_, rule)| rule).filter(|rule| matches(rule)).collect()
    }

    fn domain_allows_listing(&self, ports: &PortSet) -> Vec<&'a Rule> {
        self.domain_allows(|rule| !rule.ports.is_all() && rule.ports.overlaps(ports))
    }

    fn check_protocols(&mut self) {
        let rules = self.domain_allows_listing(&PortSet::all().subtract(&all_tcp()));
        self.warn(rules, "the gateway forwards only TCP", &format!("for UDP and SCTP, {USE_IP_ADDRESS}"));
        let problem = match self.mode {
            GatewayMode::Transparent => {
                "without `ports`, the gateway forwards only TLS and HTTP, on ports 80, 443 and those that \
                 other rules list"
            }
            GatewayMode::ExplicitProxy => "this allows every protocol, but the gateway forwards only TCP",
        };
        let rules = self.domain_allows(|rule| rule.ports.is_all());
        let help = match rules.iter().any(|rule| rule.is_list_entry()) {
            true => "add the port that it needs, as in `example.com:443`",
            false => "list the ports that it needs, as in `ports: [443]`",
        };
        self.warn(rules, problem, help);
    }

    fn check_listeners(&mut self) {
        let listeners = self.evaluator.gateway_listeners();
        let rules = self.domain_allows_listing(&tcp_ports(sidecar_ports::OF_GATEWAY));
        self.warn(rules, "the gateway reserves the ports 53, 3128 and 18080 for itself", USE_IP_ADDRESS);
        let reserved = tcp_ports(self.evaluator.gateway_own_ports());
        let rules = self.domain_allows(|rule| lists_canary_port(rule) && reserved.overlaps(&canary_port::port()));
        self.warn(rules, &format!("the gateway reserves the port {} for itself", sidecar_ports::CANARY), USE_PROXY);

        let without_listener = all_tcp().subtract(&reserved).subtract(&tcp_ports(listeners.keys().copied()));
        let problem = format!("the gateway listens on at most {} ports", Evaluator::MAX_GATEWAY_LISTENERS);
        self.warn(
            self.domain_allows_listing(&without_listener),
            &problem,
            &format!("list fewer ports, or {USE_PROXY}"),
        );

        let web = tcp_ports([80, 443]);
        let inspected = listeners.iter().filter(|(_, listener)| **listener == Listener::ByName);
        let shared = tcp_ports(inspected.map(|(port, _)| *port)).subtract(&web);
        let problem = "on a port that several domains share, the gateway forwards only TLS and HTTP";
        let help = format!("for SSH or a database, list the port for one exact domain only; or {USE_IP_ADDRESS}");
        self.warn(self.domain_allows_listing(&shared), problem, &help);

        let uninspected = self.domain_allows(|rule| !rule.inspect && rule.ports.overlaps(&web));
        let problem = "on ports 80 and 443 the gateway needs the SNI or the `Host` header, even with `inspect: false`";
        self.warn(uninspected, problem, &format!("use another port; or {USE_IP_ADDRESS}"));
    }

    fn check_ip_and_pod_rules(&mut self) {
        let (evaluator, facts) = (self.evaluator, &self.evaluator.compiled().facts);
        let allows = || evaluator.rules().map(|(_, rule)| rule).filter(|rule| rule.action == Action::Allow);
        if facts.dns.is_none() {
            let rules = allows().filter(|rule| matches!(rule.target, Target::Addresses { .. })).collect();
            return self.warn(
                rules,
                "a workload on an internal Docker network has no route to an IP address",
                USE_PROXY,
            );
        }
        let lists_dns_port = |rule: &&Rule| {
            let namespace = rule.pods().and_then(|pods| pods.namespace.as_deref());
            rule.pattern().is_none() && !rule.ports.is_all() && rule.ports.overlaps(&resolver_ports(facts, namespace))
        };
        let problem = "the DNS port stays closed, because the gateway must be the only resolver";
        let help = "configure the cluster's DNS to forward lookups to that resolver";
        self.warn(allows().filter(lists_dns_port).collect(), problem, help);
    }

    fn check_filtered_ip_rules(&mut self) {
        // Outside Kubernetes every IP rule needs the proxy, whether or not it expires.
        let compiled = self.evaluator.compiled();
        if compiled.facts.dns.is_none() {
            return;
        }
        let rules = self.evaluator.rules().map(|(_, rule)| rule);
        let rules = rules.filter(|rule| compiled.needs_filter(rule) && rule.pattern().is_none()).collect();
        let problem = match compiled.claims() {
            Some(_) => "a NetworkPolicy cannot see a pod's claim, so an IP rule works only through the proxy, for TCP",
            None => "a NetworkPolicy has no clock, so an IP rule that expires works only through the proxy, for TCP",
        };
        self.warn(rules, problem, &format!("allow a domain instead; or {USE_PROXY}"));
    }

    fn check_canary_port(&mut self) {
        let (evaluator, closed) = (self.evaluator, canary_port::closed_region(self.evaluator));
        let loses_port = |(id, rule): &(_, &Rule)| match &rule.target {
            Target::Pods(pods) => canary_port::is_closed_to_pods(evaluator.compiled(), pods, &rule.ports),
            Target::Addresses { .. } => closed.overlaps(&evaluator.addresses(*id), &canary_port::port()),
            Target::Name { .. } => false,
        };
        let rules_with_port =
            evaluator.rules().filter(|(_, rule)| rule.action == Action::Allow && lists_canary_port(rule));
        let problem = format!(
            "the start gate needs the port {} to stay closed on every destination that could be a gateway",
            sidecar_ports::CANARY
        );
        self.warn(rules_with_port.filter(loses_port).map(|(_, rule)| rule).collect(), &problem, "use another port");
    }

    fn check_default_action(&mut self) {
        let (compiled, verdict) = (self.evaluator.compiled(), self.evaluator.default_verdict());
        // If no domain is denied, and no claim can deny one, the workload's own NetworkPolicy opens all public addresses.
        let is_direct = verdict == Verdict::Allowed
            && !self.evaluator.denies_names()
            && compiled.claims().is_none()
            && compiled.facts.dns.is_some();
        let (limit, help) = match (self.mode, is_direct) {
            _ if !verdict.passes() => return,
            (GatewayMode::ExplicitProxy, true) => return,
            (GatewayMode::ExplicitProxy, false) => {
                ("only TCP, and only for clients that use the HTTP proxy", "allow other traffic with IP rules")
            }
            (GatewayMode::Transparent, true) => {
                ("domains only on ports 80, 443 and those that rules list", "list other ports in domain rules")
            }
            (GatewayMode::Transparent, false) => (
                "only domains, on ports 80, 443 and those that rules list, and no connection made by IP address",
                "list other ports in domain rules, and allow IP addresses with IP rules",
            ),
        };
        let (subject, location) = match verdict {
            Verdict::WouldBlock => ("`audit: true`", compiled.policy.audit.as_ref()),
            _ => ("default allow", compiled.policy.default_action.as_ref().map(|action| &action.location)),
        };
        let mut message = format!("in the gateway layout, {subject} opens {limit}");
        if self.mode == GatewayMode::Transparent {
            for (port, listener) in self.evaluator.gateway_listeners() {
                if let Listener::To(only) = listener {
                    message += &format!("; on port {port}, every connection is forwarded to {only}");
                }
            }
        }
        let warning = Diagnostic::warning(Code::NotCarried, message);
        self.diagnostics.push(warning.at(location.unwrap_or(gateway_location(compiled)), "").help(help));
    }

    fn check_lookups(&mut self) {
        let rules = self.domain_allows_listing(&tcp_ports([sidecar_ports::GATEWAY_DNS]));
        self.warn(rules, "the gateway forwards no connection to port 53", "use an IP rule");
        if self.evaluator.default_verdict() == Verdict::Allowed && !self.evaluator.denies_names() {
            return;
        }
        let message = "without `gateway.address`, the pods can look up any domain, and DNS lookups can leak data";
        let compiled = self.evaluator.compiled();
        let help = match egress_policy::read::is_text(&compiled.policy.location.source) {
            true => "a plain list cannot set that key; turn it into a policy with `egress-compile convert`",
            false => "set `gateway: {address: …}` to a free Service IP address; `egress-compile discover` suggests one",
        };
        let warning = Diagnostic::warning(Code::UnfilteredLookups, message);
        self.diagnostics.push(warning.at(gateway_location(compiled), "").help(help));
    }
}
