//! Remembers what was blocked, in bounded memory, and chooses the rows that the summary shows.

use std::collections::{BTreeMap, BTreeSet};

use egress_policy::printable;

use crate::audit::{Event, Layer};
use crate::run::advice::with_port;

/// The list tracks at most the first number of rows, and shows at most the second.
pub const MAX_TRACKED: usize = 1000;
const MAX_SHOWN: usize = 30;
/// At most this many requests are tracked for one destination, so that they leave room for the other destinations.
const MAX_REQUESTS: usize = 30;
/// This is more than the longest path that gets a rule, so no rule is ever made from a path that was cut.
const MAX_KEPT_PATH: usize = 1024;
const MAX_SHOWN_PATH: usize = 100;

/// The first event of each row, by its destination and then by its request, which is empty if there is none.
#[derive(Default)]
pub struct BlockList {
    destinations: BTreeMap<String, BTreeMap<String, Event>>,
    count: usize,
    /// Whether a row was left out because of a limit.
    is_incomplete: bool,
}

/// What the summary shows of one list. No text in it has a control character.
pub struct Section {
    pub heading: &'static str,
    pub rows: Vec<Row>,
    /// How many rows are not shown, as a number or as `many`.
    pub more: Option<String>,
}

pub struct Row {
    /// The destination, followed by the method and path of a request.
    pub blocked: String,
    pub advice: String,
}

impl BlockList {
    pub fn add(&mut self, event: &Event) {
        let (destination, request) = (destination(event), request(event, MAX_KEPT_PATH));
        let requests = self.destinations.get(&destination);
        if requests.is_some_and(|requests| requests.contains_key(&request)) {
            return;
        }
        if self.count == MAX_TRACKED || requests.is_some_and(|requests| requests.len() == MAX_REQUESTS) {
            self.is_incomplete = true;
            return;
        }
        let mut kept = event.clone();
        kept.path = event.path.as_ref().map(|path| path.chars().take(MAX_KEPT_PATH).collect());
        self.destinations.entry(destination).or_default().insert(request, kept);
        self.count += 1;
    }

    /// Returns `None` if the list is empty.
    pub fn section(&self, heading: &'static str, advice: impl Fn(&Event) -> String) -> Option<Section> {
        let events = || self.destinations.values().flat_map(|requests| requests.values().enumerate());
        // A lookup is omitted if there is a connection to the same domain, because that row also shows the port.
        let connected: BTreeSet<_> =
            events().filter(|(_, event)| event.layer != Layer::Dns).map(|(_, event)| &event.host).collect();
        let listed = events().filter(|(_, event)| event.layer != Layer::Dns || !connected.contains(&event.host));
        // Each destination gets one row before any gets a second, and the chosen rows then return to their order.
        let mut listed: Vec<(usize, (usize, &Event))> = listed.enumerate().collect();
        listed.sort_by_key(|(_, (rank, _))| *rank);
        let hidden = listed.len().saturating_sub(MAX_SHOWN);
        listed.truncate(MAX_SHOWN);
        listed.sort_by_key(|(position, _)| *position);

        let row = |event| Row { blocked: destination(event) + &request(event, MAX_SHOWN_PATH), advice: advice(event) };
        let rows: Vec<Row> = listed.into_iter().map(|(_, (_, event))| row(event)).collect();
        let more = if self.is_incomplete { Some("many".to_owned()) } else { (hidden > 0).then(|| hidden.to_string()) };
        (!rows.is_empty()).then_some(Section { heading, rows, more })
    }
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

/// Formats an event's request as ` METHOD PATH`, with at most `limit` characters of the path.
fn request(event: &Event, limit: usize) -> String {
    let Some((method, path)) = event.method.as_ref().zip(event.path.as_ref()) else { return String::new() };
    let start: String = path.chars().take(limit).collect();
    printable(&format!(" {method} {start}{}", if start.len() < path.len() { "…" } else { "" }))
}

#[cfg(test)]
mod tests {
    use egress_policy::{Port, Verdict};

    use super::*;
    use crate::decision::Reason;

    fn refused(host: &str, path: String) -> Event {
        let mut event = Event::new(Layer::Http, Verdict::Blocked, Reason::DefaultDeny).on(Port::tcp(443));
        (event.host, event.method, event.path) = (Some(host.to_owned()), Some("GET".to_owned()), Some(path));
        event
    }

    #[test]
    fn many_requests_to_one_destination_leave_room_for_the_others() {
        let mut list = BlockList::default();
        (0..2 * MAX_TRACKED).for_each(|number| list.add(&refused("a.test", format!("/{number}"))));
        list.add(&refused("z.test", "/".repeat(60_000)));
        let section = list.section("blocked", |event| event.path.as_ref().unwrap().len().to_string()).unwrap();
        assert_eq!((section.rows.len(), section.more.as_deref()), (MAX_SHOWN, Some("many")));
        let last = section.rows.last().unwrap();
        assert_eq!(last.blocked, format!("z.test:443 GET {}…", "/".repeat(MAX_SHOWN_PATH)));
        assert_eq!(last.advice, MAX_KEPT_PATH.to_string());
    }
}
