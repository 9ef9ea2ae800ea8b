//! Words the 403 of `explainDenials`: what was refused, that a retry will not help, and the rule that would allow it.

use std::fmt::Write;

use egress_policy::advice::{Blocked, NoRule, narrowest_rule};
use egress_policy::{Evaluator, Port, Request};

use crate::audit::Event;
use crate::decision::Reason;

/// At most this many bytes of a path are repeated to the client.
const MAX_SHOWN_PATH: usize = 200;

/// Both texts are printable ASCII, whatever the client sent, except for the line breaks in `details`.
pub struct Explanation {
    /// One line for the status line, which is all that some clients show.
    pub summary: String,
    /// The lines of the body that follow its first.
    pub details: String,
}

impl Explanation {
    pub fn of(event: &Event, evaluator: &Evaluator) -> Self {
        let (refused, reason) = (refused(event), ascii(event.cause.text()));
        let advice = match rule(event, evaluator) {
            Ok(rule) => format!("To allow it, ask the policy's owner to add this rule to `egress`: {rule}"),
            Err(Some(why)) => format!("No rule is suggested: {why}."),
            Err(None) => "No rule is suggested.".to_owned(),
        };
        Self {
            summary: format!("{refused} is not allowed, and retrying will not help. {advice}"),
            details: format!(
                "Refused: {refused}\nReason: {reason}\n\
                 An egress policy refused this on purpose. Retrying, or trying another way there, will not help.\n\
                 {advice}\n"
            ),
        }
    }
}

/// Describes the destination, with the method and path if the request was read.
fn refused(event: &Event) -> String {
    let host = match (&event.host, event.address) {
        (Some(host), _) => ascii(host),
        (None, Some(address)) if address.is_ipv6() => format!("[{address}]"),
        (None, Some(address)) => address.to_string(),
        (None, None) => "an unnamed host".to_owned(),
    };
    let endpoint = event.port.map_or_else(|| host.clone(), |port| format!("{host}:{port}"));
    let Some((method, path)) = event.method.as_deref().zip(event.path.as_deref()) else { return endpoint };
    let shown = path.get(..path.floor_char_boundary(MAX_SHOWN_PATH)).unwrap_or_default();
    let rest = if shown.len() < path.len() { "..." } else { "" };
    format!("{} {endpoint}{}{rest}", ascii(method), ascii(shown))
}

/// Returns the narrowest rule as YAML. The error is `None` if the event's own reason says why there is no such rule.
fn rule(event: &Event, evaluator: &Evaluator) -> Result<String, Option<NoRule>> {
    if !matches!(event.cause.reason(), Reason::DefaultDeny | Reason::ProtectedRange | Reason::NoHostName) {
        return Err(None);
    }
    let request = event.method.as_deref().zip(event.path.as_deref());
    let request = request.map(|(method, path)| Request::new(method, path, event.port == Some(80)));
    // A blocked domain was never resolved, so the address that the client chose need not be one of its own.
    let is_resolved = event.host.as_ref().is_none_or(|host| evaluator.lookup(host).decision.verdict.passes());
    let address = event.address.filter(|_| is_resolved);
    let blocked = Blocked::new(event.host.as_deref(), address, event.port.map(Port::tcp), request.as_ref());
    narrowest_rule(evaluator, &blocked).map(|suggestion| suggestion.yaml()).map_err(Some)
}

/// Percent-encodes every byte that is not printable ASCII.
fn ascii(text: &str) -> String {
    let mut encoded = String::with_capacity(text.len());
    for byte in text.bytes() {
        if byte == b' ' || byte.is_ascii_graphic() {
            encoded.push(char::from(byte));
        } else {
            let _ = write!(encoded, "%{byte:02X}");
        }
    }
    encoded
}

#[cfg(test)]
mod tests {
    use egress_policy::Verdict;

    use super::*;
    use crate::audit::Layer;
    use crate::decision::snapshot_of;

    #[test]
    fn what_is_repeated_of_a_request_is_short_printable_text() {
        let mut event = Event::new(Layer::Http, Verdict::Blocked, Reason::DefaultDeny).on(Port::tcp(443));
        (event.host, event.method) = (Some("a.test".to_owned()), Some("GET".to_owned()));
        event.path = Some(format!("/\r\n\x1b[2J\u{202e}{}", "é".repeat(10_000)));
        let Explanation { summary, details } = Explanation::of(&event, &snapshot_of("{}").evaluator);
        assert!(summary.starts_with("GET a.test:443/%0D%0A%1B[2J%E2%80%AE%C3%A9"), "{summary}");
        assert_eq!(details.lines().count(), 4);
        for text in [summary, details.replace('\n', "")] {
            assert!(text.len() < 1000 && text.bytes().all(|byte| (b' '..=b'~').contains(&byte)), "{text}");
        }
    }
}
