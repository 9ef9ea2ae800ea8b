//! Evaluates one HTTP request against the request rules and credentials, for `explain` and for a policy's `tests`.

use egress_policy::{Credential, Decrypt, Destination, Evaluator, Host, Request, RequestRuling, Rule};

use super::simulator::{Simulation, Simulator};

/// Whether the policy decrypts connections to a destination.
pub fn is_decrypted(evaluator: &Evaluator, to: &Destination) -> bool {
    matches!(&to.host, Host::Name(name) if evaluator.decrypts_on(name.as_str(), to.port))
}

/// Whether request rules or a credential can treat two requests to a destination differently.
pub fn has_request_rules(evaluator: &Evaluator, to: &Destination) -> bool {
    matches!(&to.host, Host::Name(name) if evaluator.request_ports(name.as_str()).contains(to.port))
}

/// Like [`is_decrypted`], for a simulated connection. It also knows that `decrypt: all` does not apply to a Service's
/// short name.
pub fn decrypts_requests(simulator: &Simulator<'_>, to: &Destination, connection: &Simulation) -> bool {
    let is_service = || simulator.service(to, connection.address).is_some();
    has_request_rules(simulator.evaluator, to) || (is_decrypted(simulator.evaluator, to) && !is_service())
}

/// Returns one line for `decrypt: all`, one for each request rule and one for each credential.
pub fn summary(evaluator: &Evaluator) -> Vec<String> {
    let mut lines = Vec::new();
    if evaluator.compiled().policy.decrypt == Decrypt::All {
        lines.push("decrypt every allowed domain on 80 and 443, unless its rule has `inspect: false`".to_owned());
    }
    lines.extend(rule_summary(evaluator));
    for Credential { name, hosts, not_hosts, requests, ports, .. } in &evaluator.compiled().policy.credentials {
        let listed = |hosts: &[Rule]| hosts.iter().filter_map(|host| host.target.text()).collect::<Vec<_>>().join(", ");
        let left_out = if not_hosts.is_empty() { String::new() } else { format!(" but not {}", listed(not_hosts)) };
        lines.push(format!("send the credential {name} with {requests} at {}{left_out} on {ports}", listed(hosts)));
    }
    lines.iter().map(|line| egress_policy::printable(line)).collect()
}

/// Returns one line for each request rule.
pub fn rule_summary(evaluator: &Evaluator) -> impl Iterator<Item = String> {
    evaluator.rules().filter(|(_, rule)| !rule.http.is_empty()).map(|(_, rule)| {
        let alternatives: Vec<String> = rule.http.iter().map(ToString::to_string).collect();
        let (action, target) = (rule.action.as_str(), rule.target.text().unwrap_or_default());
        format!("{action} {} at {target} on {}", alternatives.join(" or "), rule.ports)
    })
}

/// The result of evaluating one request.
pub struct RequestSimulation<'a> {
    pub request: &'a Request,
    pub ruling: RequestRuling,
    pub credential: Option<&'a Credential>,
    pub reason: String,
}

impl<'a> RequestSimulation<'a> {
    /// Returns `None` if the connection alone decides: either it is blocked, or the proxy does not read its requests.
    pub fn of(
        simulator: &Simulator<'a>,
        to: &Destination,
        connection: &Simulation,
        request: Option<&'a Request>,
    ) -> Option<Self> {
        let (Host::Name(name), request) = (&to.host, request?) else { return None };
        if !connection.decision.verdict.passes() || !decrypts_requests(simulator, to, connection) {
            return None;
        }
        let ruling = simulator.evaluator.request(name.as_str(), to.port, connection.address, request);
        let reason = match ruling.is_ambiguous {
            true => {
                "a server could interpret this path as a different one, which has a different verdict or credential"
                    .to_owned()
            }
            false => simulator
                .reason(to, &Simulation { decision: ruling.decision, lookup: None, address: connection.address }),
        };
        let credential =
            ruling.credential.and_then(|index| simulator.evaluator.compiled().policy.credentials.get(index));
        Some(Self { request, ruling, credential, reason })
    }

    /// Returns the method and the path, as in `GET /path`.
    pub fn line(&self) -> String {
        egress_policy::printable(&format!("{} {}", self.request.method, self.request.path))
    }
}
