//! Builds the summary that is printed at the end of a run: what was blocked, and how to allow it.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::sync::Arc;

use egress_policy::{Evaluator, Sets, Verdict, printable};
use parking_lot::Mutex;

use crate::audit::{Audit, Event, Layer};
use crate::metrics::Metrics;
use crate::resolver::LeaseManager;
use crate::run::advice::{self, with_port};
use crate::run::prepare::Proxies;

/// The summary tracks at most the first number of destinations, and prints at most the second.
const MAX_TRACKED: usize = 1000;
const MAX_SHOWN: usize = 30;

pub struct Summary {
    /// The first blocked event for each destination.
    blocked: Mutex<BTreeMap<String, Event>>,
    audited: Mutex<BTreeMap<String, Event>>,
    /// The domains whose lookup was allowed, and to which no connection has been made since.
    only_looked_up: Mutex<BTreeSet<String>>,
    proxies: Proxies,
    sets: Sets,
}

/// Formats an event's destination. The command chose the host, so control characters in it are escaped.
fn destination(event: &Event) -> String {
    let host = match (&event.host, event.address) {
        (Some(host), _) => printable(host),
        (None, Some(address)) => address.to_string(),
        (None, None) => "an unnamed host".to_owned(),
    };
    let endpoint = event.port.map_or_else(|| host.clone(), |port| with_port(&host, port));
    match event.protocol.as_deref() {
        None | Some("tcp") => endpoint,
        Some(protocol) => format!("{endpoint}/{protocol}"),
    }
}

impl Summary {
    /// Returns a summary that collects every event of the audit log from now on.
    pub fn observing(audit: &Audit, proxies: Proxies, sets: Sets) -> Arc<Self> {
        let (blocked, audited, only_looked_up) = Default::default();
        let summary = Arc::new(Self { blocked, audited, only_looked_up, proxies, sets });
        let observer = Arc::clone(&summary);
        audit.observe(move |event| observer.observe(event));
        summary
    }

    fn observe(&self, event: &Event) {
        if let Some(host) = &event.host {
            let mut names = self.only_looked_up.lock();
            if event.layer != Layer::Dns {
                names.remove(host);
            } else if event.verdict.passes() && names.len() < MAX_TRACKED {
                names.insert(host.clone());
            }
        }
        let mut list = match event.verdict {
            Verdict::Allowed => return,
            Verdict::WouldBlock => self.audited.lock(),
            Verdict::Blocked => self.blocked.lock(),
        };
        if list.len() < MAX_TRACKED {
            list.entry(destination(event)).or_insert_with(|| event.clone());
        }
    }

    /// Returns the list of blocked destinations, which is empty if nothing was blocked.
    pub fn text(&self, evaluator: &Evaluator) -> String {
        let for_event = |event: &Event| advice::for_event(event, evaluator).text_with_set(&self.sets);
        let advice = |event: &Event| self.proxies.advice(event).unwrap_or_else(|| for_event(event));
        section("would have blocked", &self.audited.lock(), advice) + &section("blocked", &self.blocked.lock(), advice)
    }

    /// Returns a hint to use `--upstream-proxy-by-name` if an allowed domain did not resolve, and otherwise an empty
    /// string.
    pub fn unresolved(&self, lease_manager: &LeaseManager) -> String {
        let names = self.only_looked_up.lock();
        let Some(name) = names.iter().find(|name| !lease_manager.has_address(name)) else { return String::new() };
        format!(
            "egress-sidecar found no IP address for {}; if only the upstream proxy can resolve external domains, add --upstream-proxy-by-name\n",
            printable(name)
        )
    }
}

/// Describes the work that was refused because of overload rather than by the policy. The text is empty if there was
/// none.
pub fn overload(metrics: &Metrics) -> String {
    let mut text = String::new();
    for (count, what, why) in [
        (metrics.refused_connections.get(), "connection", "too many were open at once"),
        (metrics.refused_requests.get(), "request", "too many were in progress at once"),
        (metrics.shed_lookups.get(), "lookup", "too many were waiting at once"),
    ] {
        if count > 0 {
            let _ = writeln!(text, "egress-sidecar dropped {count} {what}{}: {why}", if count == 1 { "" } else { "s" });
        }
    }
    text
}

fn section(heading: &str, list: &BTreeMap<String, Event>, advice: impl Fn(&Event) -> String) -> String {
    // A lookup is omitted if there is a connection to the same domain, because that line also shows the port.
    let is_connected_to = |host| list.values().any(|other| other.layer != Layer::Dns && other.host == host);
    let rows: Vec<_> =
        list.iter().filter(|(_, event)| event.layer != Layer::Dns || !is_connected_to(event.host.clone())).collect();
    let Some(width) = rows.iter().take(MAX_SHOWN).map(|(destination, _)| destination.len()).max() else {
        return String::new();
    };
    let mut text = format!("egress-sidecar {heading}:\n");
    for (destination, event) in rows.iter().take(MAX_SHOWN) {
        let _ = writeln!(text, "  {destination:width$}  {}", advice(event));
    }
    if rows.len() > MAX_SHOWN {
        let more = if list.len() == MAX_TRACKED { "many".to_owned() } else { (rows.len() - MAX_SHOWN).to_string() };
        let _ = writeln!(text, "  and {more} more, which --audit-log records");
    }
    text
}
