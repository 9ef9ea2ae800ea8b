//! Words the 403 of `explainDenials`: what was refused, that a retry will not help, and the rule that would allow it.

use std::fmt::Write;

use egress_policy::Evaluator;

use crate::audit::Event;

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
        let advice = match event.lacks_a_rule().then(|| event.narrowest_rule(evaluator)) {
            Some(Ok(rule)) => {
                format!("To allow it, ask the policy's owner to add this rule to `egress`: {}", rule.yaml())
            }
            Some(Err(why)) => format!("No rule is suggested: {why}."),
            None => "No rule is suggested.".to_owned(),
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
        (None, None) => return "a request without a domain name".to_owned(),
    };
    let endpoint = event.port.map_or_else(|| host.clone(), |port| format!("{host}:{port}"));
    let Some((method, path)) = event.method.as_deref().zip(event.path.as_deref()) else { return endpoint };
    let shown = path.get(..path.floor_char_boundary(MAX_SHOWN_PATH)).unwrap_or_default();
    let rest = if shown.len() < path.len() { "..." } else { "" };
    format!("{} {endpoint}{}{rest}", ascii(method), ascii(shown))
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
    use egress_policy::{Port, Verdict};

    use super::*;
    use crate::audit::Layer;
    use crate::decision::{Reason, snapshot_of};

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
