//! Warns of what a policy allows and the gateway layout blocks, of unfiltered lookups, and of a missing start gate.

use egress_policy::{Action, Code, Diagnostic, Diagnostics, Evaluator, Listener, Port, PortSet, Protocol, Rule};
use egress_policy::{PortRange, Target, Verdict, sidecar_ports};
use egress_tiers::Profile;

use super::{is_gateway, is_transparent, location, proxy_bypass};
use crate::plan::canary::{self, Gate};
use crate::plan::gateway::{all_tcp, resolver_ports, tcp_ports};

/// A name resolves to the gateway, whatever address rule covers its host.
const BY_NUMBER: &str = "allow its address, and connect to that by number";
const USE_PROXY: &str = "a client that uses the gateway's port 3128 as its HTTP proxy reaches it";

pub(crate) fn report(evaluator: &Evaluator, profile: &Profile, diagnostics: &mut Diagnostics) {
    let compiled = evaluator.compiled();
    if !is_gateway(compiled) {
        if let Some(warning) = Gate::of_sidecar(evaluator, profile).warning("this policy") {
            diagnostics.push(warning.at(&compiled.policy.location, ""));
        }
        if profile.upstream_proxy.is_some() {
            proxy_bypass::report(evaluator, diagnostics);
        }
        return;
    }
    let mut report = Report { evaluator, diagnostics };
    report.other_protocols();
    report.default_action();
    if profile.start_gate.is_on() && compiled.facts.dns.is_some() {
        report.canary_port();
    }
    if is_transparent(compiled) {
        report.listeners();
        report.address_and_pod_rules();
    } else {
        report.proxy_alone();
    }
}

/// A range that happens to hold the port is not taken to ask for it.
fn lists_canary(rule: &Rule) -> bool {
    let is_canary = |range: PortRange| PortSet::from_port_ranges([range]) == canary::port();
    rule.ports.port_ranges().any(is_canary)
}

struct Report<'a> {
    evaluator: &'a Evaluator,
    diagnostics: &'a mut Diagnostics,
}

impl<'a> Report<'a> {
    /// One warning for all of `rules`, at the first.
    fn fold(&mut self, rules: Vec<&Rule>, what: &str, help: &str) {
        let Some(first) = rules.first() else { return };
        let subject = match rules.len() - 1 {
            0 => format!("`{first}`"),
            more => format!("`{first}` and {more} more"),
        };
        let warning = Diagnostic::warning(Code::NotCarried, format!("{subject}: {what}"));
        self.diagnostics.push(warning.at(&first.location, "").help(help));
    }

    fn names(&self, matches: impl Fn(&Rule) -> bool) -> Vec<&'a Rule> {
        self.evaluator.live_name_allows().map(|(_, rule)| rule).filter(|rule| matches(rule)).collect()
    }

    fn names_listing(&self, ports: &PortSet) -> Vec<&'a Rule> {
        self.names(|rule| !rule.ports.is_all() && rule.ports.overlaps(ports))
    }

    fn other_protocols(&mut self) {
        let rules = self.names_listing(&PortSet::all().subtract(&all_tcp()));
        self.fold(rules, "the gateway carries only TCP by name", &format!("for UDP and SCTP, {BY_NUMBER}"));
        let what = match is_transparent(self.evaluator.compiled()) {
            true => {
                "with no `ports`, the gateway carries only TLS and HTTP, on 80, 443 and ports that other rules list"
            }
            false => "with no `ports`, the gateway still carries only TCP",
        };
        let rules = self.names(|rule| rule.ports.is_all());
        let help = match rules.iter().any(|rule| rule.is_list_entry()) {
            true => "add the port that it needs, as in `example.com:443`",
            false => "list the ports that it needs, as in `ports: [443]`",
        };
        self.fold(rules, what, help);
    }

    fn listeners(&mut self) {
        let listeners = self.evaluator.gateway_listeners();
        let (own, web) = (tcp_ports(sidecar_ports::OF_GATEWAY), tcp_ports([80, 443]));
        self.fold(self.names_listing(&own), "the ports 53, 3128 and 18080 are the gateway's own", BY_NUMBER);
        let own = tcp_ports(self.evaluator.gateway_own_ports());
        let rules = self.names(|rule| lists_canary(rule) && own.overlaps(&canary::port()));
        self.fold(rules, &format!("the port {} is the gateway's own", sidecar_ports::CANARY), USE_PROXY);

        let unheard = all_tcp().subtract(&own).subtract(&tcp_ports(listeners.keys().copied()));
        let what = format!("the gateway listens on at most {} ports", Evaluator::MAX_GATEWAY_LISTENERS);
        self.fold(self.names_listing(&unheard), &what, &format!("list fewer; {USE_PROXY}"));

        let by_name = listeners.iter().filter(|(_, listener)| **listener == Listener::ByName);
        let shared = tcp_ports(by_name.map(|(port, _)| *port)).subtract(&web);
        let help = &format!("for SSH or a database, let just one exact name list the port; or {BY_NUMBER}");
        self.fold(
            self.names_listing(&shared),
            "on a port that several names share, only TLS and HTTP are carried",
            help,
        );

        let uninspected = self.names(|rule| !rule.inspect && rule.ports.overlaps(&web));
        let what = "on 80 and 443 the gateway needs a name from TLS or HTTP, whatever `inspect` says";
        self.fold(uninspected, what, &format!("use another port; or {BY_NUMBER}"));
    }

    fn address_and_pod_rules(&mut self) {
        let (evaluator, facts) = (self.evaluator, &self.evaluator.compiled().facts);
        let allows = || evaluator.rules().map(|(_, rule)| rule).filter(|rule| rule.action == Action::Allow);
        if facts.dns.is_none() {
            let rules = allows().filter(|rule| matches!(rule.target, Target::Addresses { .. })).collect();
            return self.fold(rules, "a workload on an internal network has no route to an address", USE_PROXY);
        }
        let lists_dns = |rule: &&Rule| {
            let namespace = rule.pods().and_then(|pods| pods.namespace.as_deref());
            rule.pattern().is_none() && !rule.ports.is_all() && rule.ports.overlaps(&resolver_ports(facts, namespace))
        };
        let what = "the port of DNS stays closed, since the gateway is the only resolver";
        self.fold(allows().filter(lists_dns).collect(), what, "have the cluster's DNS forward to that resolver");
    }

    fn canary_port(&mut self) {
        let (evaluator, closed) = (self.evaluator, canary::closed_addresses(self.evaluator));
        let loses_it = |(id, rule): &(_, &Rule)| match &rule.target {
            Target::Pods(pods) => canary::is_closed_to_pods(evaluator.compiled(), pods, &rule.ports),
            Target::Addresses { .. } => closed.overlaps(&evaluator.addresses(*id), &canary::port()),
            Target::Name { .. } => false,
        };
        let listing = evaluator.rules().filter(|(_, rule)| rule.action == Action::Allow && lists_canary(rule));
        let what = format!("the start gate needs the port {} closed wherever a gateway may be", sidecar_ports::CANARY);
        self.fold(listing.filter(loses_it).map(|(_, rule)| rule).collect(), &what, "use another port");
    }

    fn default_action(&mut self) {
        let (compiled, verdict) = (self.evaluator.compiled(), self.evaluator.default_verdict());
        let is_direct = verdict == Verdict::Allowed && !self.evaluator.denies_names() && compiled.facts.dns.is_some();
        let (what, help) = match (is_transparent(compiled), is_direct) {
            _ if !verdict.passes() => return,
            (false, true) => return,
            (false, false) => {
                ("only over TCP, and for clients that use the proxy", "allow the rest with address rules")
            }
            (true, true) => ("by name only on 80, 443 and ports that rules list", "list other ports in name rules"),
            (true, false) => (
                "only by name, on 80, 443 and ports that rules list, and never to a typed address",
                "list other ports in name rules, and addresses in address rules",
            ),
        };
        let written = compiled.policy.default_action.as_ref().map(|action| &action.location);
        let (subject, written) = match verdict {
            Verdict::WouldBlock => ("`audit: true`", compiled.policy.audit.as_ref()),
            _ => ("default allow", written),
        };
        let mut message = format!("what {subject} opens is carried {what}");
        for (port, listener) in self.evaluator.gateway_listeners().iter().filter(|_| is_transparent(compiled)) {
            if let Listener::To(only) = listener {
                message += &format!("; on {port}, every name leads to {only}");
            }
        }
        let warning = Diagnostic::warning(Code::NotCarried, message);
        self.diagnostics.push(warning.at(written.unwrap_or(location(compiled)), "").help(help));
    }

    fn proxy_alone(&mut self) {
        let dns = PortSet::single(Port::new(Protocol::Tcp, sidecar_ports::GATEWAY_DNS));
        self.fold(self.names_listing(&dns), "the gateway carries nothing to port 53", "use an address rule");
        if self.evaluator.default_verdict() == Verdict::Allowed && !self.evaluator.denies_names() {
            return;
        }
        let message = "with no address for the gateway, any name can be looked up, and a lookup can carry data out";
        let policy = &self.evaluator.compiled().policy;
        let help = match egress_policy::read::is_text(&policy.location.source) {
            true => "a list cannot give an address, though the policy that `egress-compile convert` makes of it can",
            false => "set `gateway: {address: …}` to a free Service address; `egress-compile discover` suggests one",
        };
        let warning = Diagnostic::warning(Code::UnfilteredLookups, message);
        self.diagnostics.push(warning.at(location(self.evaluator.compiled()), "").help(help));
    }
}
