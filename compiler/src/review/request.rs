//! The verdict on one request, for `explain` and a policy's `tests`.

use egress_policy::{Basis, Credential, Decrypt, Destination, Evaluator, Host, Request, RequestRuling, Rule};

use super::judge::{Judge, Judgement};

/// Whether the requests to a destination are read.
pub fn is_decrypted(evaluator: &Evaluator, to: &Destination) -> bool {
    matches!(&to.host, Host::Name(name) if evaluator.decrypts_on(name.as_str(), to.port))
}

/// Whether request rules or a credential can treat two requests to a destination differently.
pub fn has_request_rules(evaluator: &Evaluator, to: &Destination) -> bool {
    matches!(&to.host, Host::Name(name) if evaluator.request_ports(name.as_str()).contains(to.port))
}

/// Like [`is_decrypted`], for a connection that has been judged. `decrypt: all` leaves out a Service's short name too.
pub fn is_read(judge: &Judge<'_>, to: &Destination, connection: &Judgement) -> bool {
    let is_service = || judge.service(to, connection.address).is_some();
    has_request_rules(judge.evaluator, to) || (is_decrypted(judge.evaluator, to) && !is_service())
}

/// A line for `decrypt: all`, for each request rule and for each credential.
pub fn summary(evaluator: &Evaluator) -> Vec<String> {
    let mut lines = Vec::new();
    if evaluator.compiled().policy.decrypt == Decrypt::All {
        lines.push("decrypt every allowed name on 80 and 443, unless its rule has `inspect: false`".to_owned());
    }
    for (_, rule) in evaluator.rules().filter(|(_, rule)| !rule.http.is_empty()) {
        let alternatives: Vec<String> = rule.http.iter().map(ToString::to_string).collect();
        let (action, target) = (rule.action.as_str(), rule.target.text().unwrap_or_default());
        lines.push(format!("{action} {} at {target} on {}", alternatives.join(" or "), rule.ports));
    }
    for Credential { name, hosts, not_hosts, requests, ports, .. } in &evaluator.compiled().policy.credentials {
        let listed = |hosts: &[Rule]| hosts.iter().filter_map(|host| host.target.text()).collect::<Vec<_>>().join(", ");
        let left_out = if not_hosts.is_empty() { String::new() } else { format!(" but not {}", listed(not_hosts)) };
        lines.push(format!("send the credential {name} with {requests} at {}{left_out} on {ports}", listed(hosts)));
    }
    lines.iter().map(|line| egress_policy::printable(line)).collect()
}

pub struct RequestJudgement<'a> {
    pub request: &'a Request,
    pub ruling: RequestRuling,
    pub credential: Option<&'a Credential>,
    pub reason: String,
}

impl<'a> RequestJudgement<'a> {
    /// `None` where the connection settles it: that is blocked, or nothing reads what is on it.
    pub fn of(
        judge: &Judge<'a>,
        to: &Destination,
        connection: &Judgement,
        request: Option<&'a Request>,
    ) -> Option<Self> {
        let (Host::Name(name), request) = (&to.host, request?) else { return None };
        if !connection.decision.verdict.passes() || !is_read(judge, to, connection) {
            return None;
        }
        let ruling = judge.evaluator.request(name.as_str(), to.port, connection.address, request);
        let reason = match ruling.is_ambiguous {
            true => "a server could read this path as another, which has another verdict or credential".to_owned(),
            false => {
                judge.reason(to, &Judgement { decision: ruling.decision, lookup: None, address: connection.address })
            }
        };
        let credential = ruling.credential.and_then(|place| judge.evaluator.compiled().policy.credentials.get(place));
        Some(Self { request, ruling, credential, reason })
    }

    /// `GET /path`
    pub fn line(&self) -> String {
        egress_policy::printable(&format!("{} {}", self.request.method, self.request.path))
    }

    /// What would lift a block.
    pub fn advice(&self) -> &'static str {
        match self.ruling.decision.basis {
            _ if self.ruling.is_ambiguous => {
                "send the path in its plain form, or cover each of its readings in one rule"
            }
            Basis::Rule(_) => "allow it with `http` in a rule above that deny",
            _ => "add its method and path to the `http` of an allow for this name",
        }
    }
}
