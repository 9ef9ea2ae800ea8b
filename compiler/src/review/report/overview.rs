//! Describes what a report covers, and its totals.

use super::rows::{Activity, Decisions};
use super::summary::Summary;
use super::units;
use crate::review::audit_line::Outcome;
use crate::review::text::counted;

pub const TITLE: &str = "Egress report";

pub fn label(outcome: Outcome) -> &'static str {
    match outcome {
        Outcome::Allowed => "Allowed",
        Outcome::WouldBlock => "Would block",
        Outcome::Blocked => "Blocked",
        Outcome::Delegated => "Delegated",
    }
}

/// Returns the outcomes that a report shows. The two rare ones are shown only if they occurred.
pub fn outcomes(summary: &Summary) -> impl Iterator<Item = Outcome> + use<> {
    let decisions = summary.totals.decisions;
    let is_shown =
        move |outcome: &Outcome| matches!(outcome, Outcome::Allowed | Outcome::Blocked) || decisions.of(*outcome) > 0;
    Decisions::OUTCOMES.into_iter().filter(is_shown)
}

/// Says what the report covers.
pub fn scope(summary: &Summary) -> String {
    let noun = if summary.audit_lines == 1 { "line" } else { "lines" };
    let period = match (summary.from.zip(summary.to), summary.since) {
        (Some((from, to)), _) => format!(" from {} to {} UTC", units::time(from), units::time(to)),
        (None, Some(since)) => format!(" since {} UTC", units::time(since)),
        (None, None) => String::new(),
    };
    let skipped = match summary.skipped_lines {
        0 => String::new(),
        count => format!(" Skipped {} damaged or too long.", counted(count, "line that was", "lines that were")),
    };
    format!("{} audit {noun}{period}.{skipped}", units::number(summary.audit_lines))
}

/// Returns the label and the value of each total.
pub fn totals(summary: &Summary) -> Vec<(&'static str, String)> {
    let Activity { decisions, transfer } = summary.totals;
    let mut totals: Vec<_> =
        outcomes(summary).map(|outcome| (label(outcome), units::number(decisions.of(outcome)))).collect();
    if !transfer.is_empty() {
        totals
            .extend([("Sent", units::bytes(transfer.bytes_sent)), ("Received", units::bytes(transfer.bytes_received))]);
    }
    totals
}
