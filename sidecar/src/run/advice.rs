//! Words the advice for a blocked lookup, connection or request of a run: the flag or the rule that would allow it, or
//! why there is none.

use egress_policy::advice::{NoRule, Suggestion, check_guardrails};
use egress_policy::{Evaluator, Sets, printable};

use crate::audit::Event;
use crate::decision::Reason;
use crate::resolver::LeaseManager;
use crate::system;

pub struct Advice {
    /// One line for a person: a flag, a rule, or in parentheses why there is neither. It has no control characters.
    pub text: String,
    /// The entry for `--allow`, without quotes, if one allows the event and nothing else.
    pub entry: Option<String>,
    /// The rule that allows the event, whether or not it can be written as an entry.
    pub suggestion: Option<Suggestion>,
}

impl Advice {
    fn text_only(text: String) -> Self {
        Self { text, entry: None, suggestion: None }
    }

    fn because(reason: &str) -> Self {
        Self::text_only(format!("({})", printable(reason)))
    }

    fn to_add(suggestion: Suggestion) -> Self {
        let entry = suggestion.entry();
        let text = match &entry {
            Some(entry) if entry.starts_with('[') => format!("--allow '{entry}'"),
            Some(entry) => format!("--allow {entry}"),
            None => format!("add to `egress`: {}", suggestion.yaml()),
        };
        Self { text, entry, suggestion: Some(suggestion) }
    }

    /// Returns the text, followed by the flag for a domain set if one allows less than the entry.
    pub fn text_with_set(&self, sets: &Sets) -> String {
        match self.entry.as_ref().and(self.suggestion.as_ref()).and_then(|suggestion| suggestion.narrower_set(sets)) {
            Some((set, requests)) => format!("{} (or --allow @{set}, for only {requests})", self.text),
            None => self.text.clone(),
        }
    }
}

pub fn with_port(host: &str, port: u16) -> String {
    if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
}

/// Returns why there is no advice, if the event is a connection to an address of a domain that was denied during the
/// run. A client that cached the address keeps trying it, and a rule for the address would undo the deny.
pub fn for_denied_address(event: &Event, lease_manager: &LeaseManager) -> Option<String> {
    let address = event.address.filter(|_| event.host.is_none() && event.lacks_a_rule())?;
    let domain = lease_manager.denied_domain_at(address)?;
    Some(Advice::because(&format!("an IP address of {domain}, which is denied")).text)
}

/// Under a ceiling or forbidden warnings this compiles the policy again, so call it only for events that are shown.
pub fn for_event(event: &Event, evaluator: &Evaluator) -> Advice {
    let cause = event.cause.text();
    if event.cause.reason() == Reason::UntrustedServer {
        return Advice::because(&format!("{cause}; for a private root, add --mitmproxy-upstream-extra-ca FILE"));
    }
    if event.protocol.as_deref().is_some_and(|protocol| protocol != "tcp") {
        return Advice::because(cause);
    }
    let found = event.narrowest_rule(evaluator);
    if let Some((address, port)) = event.own_address(evaluator).zip(event.port)
        && !matches!(found, Err(NoRule::Metadata | NoRule::InvalidDestination))
        && system::is_local(address)
    {
        return Advice::text_only(format!("--host-port {port}, and connect to localhost"));
    }
    if !event.lacks_a_rule() {
        return Advice::because(cause);
    }
    match found.and_then(|suggestion| check_guardrails(evaluator, &suggestion).map(|()| suggestion)) {
        Ok(suggestion) => Advice::to_add(suggestion),
        Err(NoRule::Denied(id) | NoRule::Guardrail(id)) => {
            Advice::because(&evaluator.rule(id).map_or_else(|| cause.to_owned(), |rule| format!("{rule:#}")))
        }
        Err(NoRule::NotBlocked) => Advice::because(&format!("{cause}, but a rule allows it now")),
        Err(NoRule::InvalidDestination | NoRule::Loopback) => Advice::because(cause),
        Err(reason) => Advice::because(&reason.to_string()),
    }
}

#[cfg(test)]
mod tests {
    use std::net::SocketAddr;

    use egress_policy::{Port, Verdict};

    use super::*;
    use crate::audit::Layer;
    use crate::decision::snapshot_of;

    const POLICY: &str =
        "{tier: isolated, egress: [{action: deny, target: no.test}, {action: deny, target: 203.0.113.0/24},
        {action: allow, target: a.test, ports: [443]}, {action: allow, target: api.test, http: [{paths: [/a]}]}]}";

    fn event(host: Option<&str>, destination: Option<&str>) -> Event {
        let mut event = Event::new(Layer::Net, Verdict::Blocked, Reason::DefaultDeny);
        if let Some(destination) = destination.map(|destination| destination.parse::<SocketAddr>().unwrap()) {
            event = event.on(Port::tcp(destination.port()));
            event.address = Some(destination.ip());
        }
        event.host = host.map(str::to_owned);
        event
    }

    fn advice(event: &Event) -> Advice {
        for_event(event, &snapshot_of(POLICY).evaluator)
    }

    #[test]
    fn narrower_set_is_offered_together_with_the_flag_for_its_domain() {
        let text = |to| advice(&event(Some("storage.googleapis.com"), to)).text_with_set(Sets::built_in());
        assert_eq!(
            text(None),
            "--allow storage.googleapis.com:443 (or --allow @go-storage, for only GET /proxy-golang-org-prod/*)"
        );
        assert_eq!(text(Some("198.51.100.1:80")), "--allow storage.googleapis.com:80");
    }

    #[test]
    fn entry_is_offered_only_where_it_allows_the_event_and_no_more() {
        let entry = |host, destination| advice(&event(host, destination)).entry;
        assert_eq!(entry(Some("b.test"), None).unwrap(), "b.test:443");
        assert_eq!(entry(Some("a.test"), Some("198.51.100.1:22")).unwrap(), "a.test:22");
        assert_eq!(advice(&event(None, Some("[2001:db8::1]:25"))).text, "--allow '[2001:db8::1]:25'");
        for (host, destination) in [
            (Some("no.test"), None),
            (Some("a.test"), None),
            (Some("$(id).test"), None),
            (Some("-x.test"), None),
            (Some("localhost"), None),
            (Some("a.test"), Some("198.51.100.1:443")),
            (Some("a.test"), Some("203.0.113.1:443")),
            (Some("a.test"), Some("10.20.0.5:443")),
            (Some("api.test"), Some("198.51.100.1:8443")),
            (None, Some("198.51.100.1:443")),
            (None, Some("169.254.169.254:81")),
        ] {
            assert_eq!(entry(host, destination), None, "{host:?} {destination:?}");
        }
    }

    #[test]
    fn address_that_the_command_chose_for_a_blocked_domain_stays_out_of_the_rule() {
        assert_eq!(advice(&event(Some("b.test"), Some("10.20.0.5:443"))).text, "--allow b.test:443");
    }

    #[test]
    fn refused_request_gets_a_rule_unless_something_else_refused_it() {
        let mut refused = event(Some("api.test"), Some("198.51.100.1:443"));
        (refused.method, refused.path) = (Some("PUT".to_owned()), Some("/b".to_owned()));
        let rule = r#"{action: allow, target: api.test, ports: [443], http: [{methods: [PUT], paths: ["/b"]}]}"#;
        assert_eq!((advice(&refused).text, advice(&refused).entry), (format!("add to `egress`: {rule}"), None));
        refused.block_for(Reason::AmbiguousRequest);
        assert_eq!(advice(&refused).text, "(a server could read the request as another)");
    }
}
