//! Words a block for `ctl`: its destination, and what would allow it under the active policy.

use egress_policy::advice::{Blocked, NoRule, narrowest_rule};
use egress_policy::{Evaluator, Port, Request, Verdict};

use super::block_log::Record;
use crate::audit::Event;
use crate::decision::Reason;
use crate::policy_manager::PolicyManager;
use crate::resolver::LeaseManager;
use crate::run::advice;
use crate::run::prepare::Proxies;
use crate::session::Block;
use crate::system;

/// The command chooses the method and the path, so they are cut to this many characters.
const MAX_REQUEST_CHARACTERS: usize = 200;

pub fn describe(record: &Record, lease_manager: &LeaseManager, manager: &PolicyManager, proxies: &Proxies) -> Block {
    let (event, snapshot) = (&record.event, lease_manager.policy().get());
    let policy = &snapshot.evaluator;
    let warning = proxies.advice(event).or_else(|| advice::for_denied_address(event, lease_manager));
    let (advice, entry) = match (warning, advice_for_a_grant(event, policy)) {
        _ if is_allowed_now(event, policy) => ("(allowed now)".to_owned(), None),
        (Some(warning), _) => (warning, None),
        (None, advice::Advice { entry: Some(entry), .. }) => match manager.request_rule_conflict(&entry, policy) {
            Some(conflict) => (format!("({conflict})"), None),
            None if entry.starts_with('[') => (format!("ctl allow '{entry}'"), Some(entry)),
            None => (format!("ctl allow {entry}"), Some(entry)),
        },
        (None, advice) => (advice.text, None),
    };
    Block {
        time: record.time.strftime("%H:%M:%SZ").to_string(),
        is_audited: event.verdict == Verdict::WouldBlock,
        destination: destination(event),
        advice,
        entry,
    }
}

/// A grant cannot name a request, so a request to a domain that has no request rules gets the entry for its port.
fn advice_for_a_grant(event: &Event, policy: &Evaluator) -> advice::Advice {
    let for_connection = advice::for_event(&Event { method: None, path: None, ..event.clone() }, policy);
    if for_connection.entry.is_some() || event.method.is_none() {
        for_connection
    } else {
        advice::for_event(event, policy)
    }
}

/// Returns the host, followed by as much as the event has of its port, protocol, method and path.
fn destination(event: &Event) -> String {
    let host = event.host.clone().or(event.address.map(|address| address.to_string()));
    let host = host.unwrap_or_else(|| "an unnamed host".to_owned());
    let mut text = event.port.map_or_else(|| host.clone(), |port| advice::with_port(&host, port));
    text.extend(event.protocol.iter().filter(|protocol| *protocol != "tcp").map(|protocol| format!("/{protocol}")));
    let request = event.method.iter().chain(&event.path).flat_map(|part| [' '].into_iter().chain(part.chars()));
    text.extend(request.take(MAX_REQUEST_CHARACTERS));
    text
}

/// Returns whether the event lacked a rule, which the policy has gained since.
fn is_allowed_now(event: &Event, policy: &Evaluator) -> bool {
    let request = event.method.as_deref().zip(event.path.as_deref());
    let request = request.map(|(method, path)| Request::new(method, path, event.port == Some(80)));
    let blocked = Blocked::new(event.host.as_deref(), event.address, event.port.map(Port::tcp), request.as_ref());
    matches!(event.cause.reason(), Reason::DefaultDeny | Reason::ProtectedRange)
        && !event.address.is_some_and(system::is_local)
        && matches!(narrowest_rule(policy, &blocked), Err(NoRule::NotBlocked))
}
