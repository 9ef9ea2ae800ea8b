//! Warns about traffic to public addresses that a sidecar lets out directly, although the profile has an upstream
//! proxy.
//!
//! A sidecar forwards only the connections that it inspects or decrypts. Private addresses cause no warning, because
//! traffic to them is not usually meant for the proxy.

use egress_policy::{Action, Code, Diagnostic, Diagnostics, Evaluator, PortSet, Region, Rule, RuleId, Target, Verdict};

use crate::compile::plan::ports::tcp_ports;

const USE_GATEWAY: &str = "use `layout: gateway`, or accept this with `# egress-ignore: proxy-bypass`";

pub(super) fn report(evaluator: &Evaluator, diagnostics: &mut Diagnostics) {
    let policy = &evaluator.compiled().policy;
    let mut warn = |message: String, location, help: &str| {
        diagnostics.push(Diagnostic::warning(Code::ProxyBypass, message).at(location, "").help(help));
    };
    let is_public = |id: RuleId, ports: &PortSet| {
        let opened = Region::new(&evaluator.addresses(id).intersect(evaluator.public()), ports);
        !opened.subtract(evaluator.denied()).addresses().is_empty()
    };
    // Each rule has a warning of its own, so that accepting one does not hide the next.
    for (id, rule) in evaluator.live_name_allows() {
        let direct = rule.ports.subtract(&forwarded_ports(evaluator, rule));
        if !is_public(id, &direct) {
            continue;
        }
        let (traffic, help) = if !evaluator.inspects() && direct.overlaps(&tcp_ports([80, 443])) {
            ("without `inspect: true`, its traffic".to_owned(), "add `inspect: true`, or use `layout: gateway`")
        } else if rule.ports.is_all() && rule.inspect {
            ("traffic to ports other than 80 and 443".to_owned(), "list the ports that it needs, such as 443")
        } else {
            (format!("traffic to {direct}"), USE_GATEWAY)
        };
        warn(format!("`{rule}`: {traffic} does not go through the upstream proxy"), &rule.location, help);
    }
    for (id, rule) in evaluator.rules().filter(|(_, rule)| rule.action == Action::Allow) {
        if matches!(rule.target, Target::Addresses { .. }) && is_public(id, &rule.ports) {
            let message = format!("`{rule}`: traffic that an IP rule allows does not go through the upstream proxy");
            warn(message, &rule.location, USE_GATEWAY);
        }
    }
    let (subject, location) = match evaluator.default_verdict() {
        Verdict::Blocked => return,
        Verdict::WouldBlock => ("`audit: true`", policy.audit.as_ref()),
        Verdict::Allowed => ("default allow", policy.default_action.as_ref().map(|action| &action.location)),
    };
    let message = format!("traffic that {subject} opens does not go through the upstream proxy");
    warn(message, location.unwrap_or(&policy.location), USE_GATEWAY);
}

/// Returns the ports on which the sidecar itself connects to the server, for every domain that the rule allows.
fn forwarded_ports(evaluator: &Evaluator, rule: &Rule) -> PortSet {
    let decrypted = rule.pattern().map(|pattern| evaluator.decrypted_ports(&pattern.witness())).unwrap_or_default();
    if evaluator.inspects() && rule.inspect { decrypted.union(&tcp_ports([80, 443])) } else { decrypted }
}
