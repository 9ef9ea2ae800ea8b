//! Builds the summary at the end of a run: what was blocked, and how to allow it.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::sync::Arc;

use egress_policy::{Sets, Verdict, printable};
use parking_lot::Mutex;

use super::block_list::{BlockList, MAX_TRACKED, Section};
use super::gate::Gate;
use super::markdown::MarkdownFile;
use crate::audit::{Event, Layer};
use crate::errors::Fatal;
use crate::metrics::Metrics;
use crate::resolver::LeaseManager;
use crate::run::advice;
use crate::run::options::Options;
use crate::run::prepare::Proxies;
use crate::startup::components::Components;

/// A longer destination does not widen the column for the others.
const MAX_COLUMN: usize = 48;

pub struct Summary {
    blocked: Mutex<BlockList>,
    audited: Mutex<BlockList>,
    /// The domains whose lookup was allowed, and to which no connection has been made since.
    only_looked_up: Mutex<BTreeSet<String>>,
    gate: Gate,
    file: Option<MarkdownFile>,
    proxies: Proxies,
    sets: Sets,
}

impl Summary {
    /// Returns a summary that collects every event of the audit log from now on. Call it before the command starts.
    pub fn observing(
        components: &Components,
        options: &Options,
        proxies: Proxies,
        sets: Sets,
    ) -> Result<Arc<Self>, Fatal> {
        let (blocked, audited, only_looked_up) = Default::default();
        let file = options.summary.as_deref().map(MarkdownFile::open).transpose()?;
        let gate = Gate::new(components.lease_manager.policy(), components.dns.lookup_filter.search().to_vec());
        let summary = Arc::new(Self { blocked, audited, only_looked_up, gate, file, proxies, sets });
        let observer = Arc::clone(&summary);
        components.audit.observe(move |event| observer.observe(event));
        Ok(summary)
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
        self.gate.observe(event);
        match event.verdict {
            Verdict::Allowed => {}
            Verdict::WouldBlock => self.audited.lock().add(event),
            Verdict::Blocked => self.blocked.lock().add(event),
        }
    }

    /// Returns whether `--fail-on-block` fails the run.
    pub fn has_block(&self) -> bool {
        self.gate.has_block()
    }

    /// Appends the summary to the file of `--summary`. Returns it as text too, which is empty if nothing was blocked.
    pub fn report(&self, lease_manager: &LeaseManager) -> String {
        let policy = lease_manager.policy().get();
        let advice = |event: &Event| {
            let warning = self.proxies.advice(event).or_else(|| advice::for_denied_address(event, lease_manager));
            warning.unwrap_or_else(|| advice::for_event(event, &policy.evaluator).text_with_set(&self.sets))
        };
        let sections = [("would have blocked", &self.audited), ("blocked", &self.blocked)];
        let sections: Vec<Section> =
            sections.into_iter().filter_map(|(heading, list)| list.lock().section(heading, advice)).collect();
        if let Some(file) = &self.file {
            file.append(&sections);
        }
        sections.iter().map(text).collect()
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

fn text(section: &Section) -> String {
    let widths = section.rows.iter().map(|row| row.blocked.chars().count());
    let width = widths.filter(|width| *width <= MAX_COLUMN).max().unwrap_or(0);
    let mut text = format!("egress-sidecar {}:\n", section.heading);
    for row in &section.rows {
        let _ = writeln!(text, "  {:width$}  {}", row.blocked, row.advice);
    }
    if let Some(more) = &section.more {
        let _ = writeln!(text, "  and {more} more, which --audit-log records");
    }
    text
}
