//! The list at the end of a run: what was blocked, and what would lift it.

use std::collections::BTreeMap;
use std::fmt::Write;

use egress_policy::{Evaluator, Verdict, printable};
use parking_lot::Mutex;

use super::remedy::{self, with_port};
use crate::audit::{Event, Layer};

/// How many destinations are told apart, and how many of them are shown.
const MAX_HELD: usize = 1000;
const MAX_SHOWN: usize = 30;

#[derive(Default)]
pub struct Summary {
    /// The first event of each destination.
    blocked: Mutex<BTreeMap<String, Event>>,
    audited: Mutex<BTreeMap<String, Event>>,
}

/// The command chose the host, so it is only ever shown as printable text.
fn destination(event: &Event) -> String {
    let host = match (&event.host, event.address) {
        (Some(host), _) => printable(host),
        (None, Some(address)) => address.to_string(),
        (None, None) => "an unnamed host".to_owned(),
    };
    let place = event.port.map_or_else(|| host.clone(), |port| with_port(&host, port));
    match event.protocol.as_deref() {
        None | Some("tcp") => place,
        Some(protocol) => format!("{place}/{protocol}"),
    }
}

impl Summary {
    pub fn observe(&self, event: &Event) {
        let mut list = match event.verdict {
            Verdict::Allowed => return,
            Verdict::WouldBlock => self.audited.lock(),
            Verdict::Blocked => self.blocked.lock(),
        };
        if list.len() < MAX_HELD {
            list.entry(destination(event)).or_insert_with(|| event.clone());
        }
    }

    /// Empty if nothing was blocked.
    pub fn text(&self, evaluator: &Evaluator) -> String {
        section("would have blocked", &self.audited.lock(), evaluator)
            + &section("blocked", &self.blocked.lock(), evaluator)
    }
}

fn section(heading: &str, list: &BTreeMap<String, Event>, evaluator: &Evaluator) -> String {
    // A connection says all that the lookup before it does, and the port too.
    let is_connected_to = |host| list.values().any(|other| other.layer != Layer::Dns && other.host == host);
    let rows: Vec<_> =
        list.iter().filter(|(_, event)| event.layer != Layer::Dns || !is_connected_to(event.host.clone())).collect();
    let Some(width) = rows.iter().take(MAX_SHOWN).map(|(destination, _)| destination.len()).max() else {
        return String::new();
    };
    let mut text = format!("egress-sidecar {heading}:\n");
    for (destination, event) in rows.iter().take(MAX_SHOWN) {
        let _ = writeln!(text, "  {destination:width$}  {}", remedy::of(event, evaluator));
    }
    if rows.len() > MAX_SHOWN {
        let more = if list.len() == MAX_HELD { "many".to_owned() } else { (rows.len() - MAX_SHOWN).to_string() };
        let _ = writeln!(text, "  and {more} more, which --audit-log records");
    }
    text
}
