//! Finds the flag that would allow a blocked lookup or connection, or explains why no flag would.

use std::net::IpAddr;

use egress_policy::guardrails::excess;
use egress_policy::{Basis, DomainName, Evaluator, Facts, Port, PortSet, Sets, Verdict, printable, read};

use crate::audit::Event;
use crate::decision::Reason;
use crate::system;

pub fn with_port(host: &str, port: u16) -> String {
    if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
}

pub fn for_event(event: &Event, evaluator: &Evaluator) -> String {
    if event.cause.reason() == Reason::UntrustedServer {
        return format!("({}; for a private root, add --mitmproxy-upstream-extra-ca FILE)", event.cause.text());
    }
    // `--allow` is not suggested, because it would override the domain's request rules and send its credential with
    // every request.
    if let Some(method) = event.method.as_deref().filter(|_| is_unlisted_request(event, evaluator)) {
        return format!(
            "(a {} request that the `http` list of its rule does not allow; add it there)",
            printable(method)
        );
    }
    match flag(event, evaluator) {
        Some(flag) if exceeds_ceiling(&flag, evaluator) => {
            "(the ceiling in the guardrails does not allow it)".to_owned()
        }
        Some(flag) => flag,
        None => format!("({})", printable(event.cause.text())),
    }
}

/// Returns whether a run with this flag added would be refused.
fn exceeds_ceiling(flag: &str, evaluator: &Evaluator) -> bool {
    let Some(ceiling) = &evaluator.compiled().guardrails.ceiling else { return false };
    let Some(entry) = flag.strip_prefix("--allow ") else { return false };
    let mut amended = evaluator.compiled().clone();
    amended.policy.rules.extend(read::allow_rules(entry.trim_matches('\'')).unwrap_or_default());
    let rows = Evaluator::new(amended).and_then(|amended| excess(&amended, ceiling));
    !rows.is_ok_and(|rows| rows.is_empty())
}

/// If `advice` is to allow the event's domain, adds the flag for a domain set that allows only some requests to it.
pub fn with_narrower_set(advice: String, event: &Event, sets: &Sets) -> String {
    let domain = event.host.as_deref().filter(|host| advice.starts_with(&format!("--allow {host}")));
    let ports = event.port.map_or_else(PortSet::all, |port| PortSet::single(Port::tcp(port)));
    match domain.and_then(|domain| sets.with_requests_to(domain, &ports)) {
        Some((set, member)) => format!("{advice} (or --allow @{set}, for only {})", member.describe_requests()),
        None => advice,
    }
}

fn is_unlisted_request(event: &Event, evaluator: &Evaluator) -> bool {
    let Some((host, port)) = event.host.as_deref().zip(event.port) else { return false };
    let mut allows = evaluator.lookup(host).allows.into_iter().filter_map(|id| evaluator.rule(id));
    event.cause.reason() == Reason::DefaultDeny
        && allows.any(|rule| !rule.http.is_empty() && rule.ports.contains(Port::tcp(port)))
}

/// Returns the flag that would allow the event. It contains only parsed names and addresses, so it is safe to paste
/// into a shell.
fn flag(event: &Event, evaluator: &Evaluator) -> Option<String> {
    let name = match &event.host {
        Some(host) => {
            Some(host.parse::<DomainName>().ok().filter(|name| name.as_str() == host && !host.starts_with('-'))?)
        }
        None => None,
    };
    // The C library looks up `localhost` in DNS when `/etc/hosts` lists it for only one address family.
    if event.host.as_deref() == Some("localhost") {
        return None;
    }
    let lookup = name.as_ref().map(|name| evaluator.lookup(name.as_str()));
    if lookup
        .as_ref()
        .is_some_and(|lookup| !lookup.decision.verdict.passes() && lookup.decision.basis != Basis::DefaultAction)
    {
        return None;
    }
    let (Some(address), Some(port)) = (event.address, event.port) else {
        // A connection has no IP address if the upstream proxy resolves its domain.
        if let Some(port) = event.port.filter(|_| event.cause.reason() == Reason::DefaultDeny) {
            return Some(format!("--allow {}:{port}", name?));
        }
        let is_lacking = lookup?.decision.verdict != Verdict::Allowed && event.protocol.is_none();
        // An entry without a port would be refused under most guardrails, so the most common port is suggested.
        let port = if evaluator.compiled().guardrails.is_empty() { "" } else { ":443" };
        return is_lacking.then_some(format!("--allow {}{port}", name?));
    };
    if event.protocol.as_deref() != Some("tcp") || is_metadata(address) {
        return None;
    }
    if system::is_local(address) {
        return Some(format!("--host-port {port}, and connect to localhost"));
    }
    let decision = evaluator.connect(address, Port::tcp(port), &lookup.map(|lookup| lookup.allows).unwrap_or_default());
    let target = match (decision.verdict, decision.basis, name) {
        (Verdict::Allowed, ..) => return None,
        (_, Basis::DefaultAction, Some(name)) => name.to_string(),
        // A domain rule allows only public IP addresses, so any other address must be allowed by itself.
        (_, Basis::DefaultAction | Basis::Protected, _) => address.to_string(),
        _ => return None,
    };
    let entry = with_port(&target, port);
    Some(if entry.starts_with('[') { format!("--allow '{entry}'") } else { format!("--allow {entry}") })
}

/// Cloud metadata addresses give out credentials, so the summary never suggests allowing them.
fn is_metadata(address: IpAddr) -> bool {
    Facts::METADATA.iter().any(|network| network.contains(&address))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::audit::Layer;
    use crate::decision::{Cause, snapshot_of};

    fn advice(host: Option<&str>, destination: Option<&str>) -> String {
        let policy =
            "{tier: isolated, egress: [{action: deny, target: no.test}, {action: allow, target: a.test, ports: [443]},
                       {action: deny, target: 203.0.113.0/24}]}";
        let mut event = Event::new(Layer::Net, Verdict::Blocked, Cause::policy_rule("why".to_owned()));
        if let Some(destination) = destination.map(|destination| destination.parse::<std::net::SocketAddr>().unwrap()) {
            event = event.on(Port::tcp(destination.port()));
            event.address = Some(destination.ip());
        }
        event.host = host.map(str::to_owned);
        for_event(&event, &snapshot_of(policy).evaluator)
    }

    #[test]
    fn set_with_request_rules_is_offered_together_with_the_flag_for_its_domain() {
        let mut event = Event::new(Layer::Dns, Verdict::Blocked, Cause::policy_rule("why".to_owned()));
        event.host = Some("storage.googleapis.com".to_owned());
        let extend = |advice: &str, event: &Event| with_narrower_set(advice.to_owned(), event, Sets::built_in());
        assert_eq!(
            extend("--allow storage.googleapis.com", &event),
            "--allow storage.googleapis.com (or --allow @go-storage, for only GET /proxy-golang-org-prod/*)"
        );
        assert_eq!(extend("(why)", &event), "(why)");
        let on_port_80 = "--allow storage.googleapis.com:80";
        assert_eq!(extend(on_port_80, &event.on(Port::tcp(80))), on_port_80);
    }

    #[test]
    fn flag_is_offered_only_where_it_would_help() {
        assert_eq!(advice(Some("b.test"), None), "--allow b.test");
        assert_eq!(advice(Some("a.test"), Some("198.51.100.1:22")), "--allow a.test:22");
        assert_eq!(advice(Some("a.test"), Some("10.20.0.5:443")), "--allow 10.20.0.5:443");
        assert_eq!(advice(None, Some("[2001:db8::1]:443")), "--allow '[2001:db8::1]:443'");
        for (host, destination) in [
            (Some("no.test"), None),
            (Some("a.test"), None),
            (Some("$(id).test"), None),
            (Some("-x.test"), None),
            (Some("localhost"), None),
            (Some("a.test"), Some("198.51.100.1:443")),
            (Some("a.test"), Some("203.0.113.1:443")),
            (None, Some("169.254.169.254:80")),
        ] {
            assert_eq!(advice(host, destination), "(why)", "{host:?} {destination:?}");
        }
    }
}
