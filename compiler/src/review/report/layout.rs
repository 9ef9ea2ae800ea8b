//! Lays a summary out as the tables of a report, with what needs attention first.

use super::bounded_table::{Ranking, Row};
use super::overview::{label, outcomes};
use super::rows::{Activity, Breakdown, DestinationKey, DestinationUse, Transfer, UploadKey};
use super::rule_findings::{Finding, RuleFindings, SOON_DAYS};
use super::summary::Summary;
use super::table::{Column, Kind, Table, column, text};
use super::units;
use crate::review::text::counted;

pub fn tables(summary: &Summary) -> Vec<Table> {
    let (policies, workloads) = (&summary.policies, &summary.workloads);
    let mut tables = vec![destinations("Blocked destinations", &summary.blocked).or_else("Nothing was blocked.")];
    if summary.totals.decisions.would_block > 0 {
        tables.push(destinations("Allowed only by audit mode", &summary.would_block));
    }
    tables.push(uploads(&summary.uploads).or_else("The logs have no byte counts. Only the proxy writes them."));
    match &summary.rules {
        Some(rules) => tables.extend([expiring(rules), unused(rules)]),
        None => {
            let note = "Add --policy to list the rules that nothing used, and those that expire soon.";
            tables.push(Table::new("Rules", Vec::new(), vec![note.to_owned()]));
        }
    }
    if policies.rows.len() > 1 {
        let names = vec![text("Policy", &policies.rows, |row| or_unknown(&row.key.policy))];
        tables.push(activity("Policies", names, policies, summary));
    }
    if workloads.rows.iter().any(|row| row.key.workload.is_some()) {
        let names = vec![
            text("Policy", &workloads.rows, |row| or_empty(&row.key.policy)),
            text("Workload", &workloads.rows, |row| or_unknown(&row.key.workload)),
        ];
        tables.push(activity("Workloads", names, workloads, summary));
    }
    tables.push(destinations("Allowed destinations", &summary.allowed).or_else("Nothing was allowed."));
    tables
}

fn destinations(title: &'static str, table: &Ranking<DestinationKey, DestinationUse>) -> Table {
    let rows = &table.rows;
    let columns = vec![
        amount("Count", rows, |usage| units::number(usage.count)),
        text("Destination", rows, |row| or_unknown(&row.key.host)),
        text("Ports", rows, |row| most_frequent(&row.value.ports, 3)),
        text("Policy", rows, |row| or_empty(&row.key.policy)),
        text("Workloads", rows, |row| most_frequent(&row.value.workloads, 2)),
        text("Decided by", rows, |row| row.key.rule.clone().unwrap_or_else(|| or_empty(&row.key.reason))),
        text("Requests", rows, |row| most_frequent(&row.value.requests, 1)),
    ];
    Table::new(title, columns, limits(table, "decisions"))
}

fn uploads(table: &Ranking<UploadKey, Transfer>) -> Table {
    let rows = &table.rows;
    let columns = vec![
        amount("Sent", rows, |transfer| units::bytes(transfer.bytes_sent)),
        amount("Received", rows, |transfer| units::bytes(transfer.bytes_received)),
        text("Destination", rows, |row| or_unknown(&row.key.host)),
        text("Port", rows, |row| row.key.port.clone()),
        text("Policy", rows, |row| or_empty(&row.key.source.policy)),
        text("Workload", rows, |row| or_empty(&row.key.source.workload)),
    ];
    Table::new("Largest uploads", columns, limits(table, "bytes sent"))
}

fn activity<K>(title: &'static str, mut columns: Vec<Column>, table: &Ranking<K, Activity>, all: &Summary) -> Table {
    let decisions = |outcome| amount(label(outcome), &table.rows, |row| units::number(row.decisions.of(outcome)));
    columns.extend(outcomes(all).map(decisions));
    if !all.totals.transfer.is_empty() {
        columns.push(amount("Sent", &table.rows, |row| units::bytes(row.transfer.bytes_sent)));
        columns.push(amount("Received", &table.rows, |row| units::bytes(row.transfer.bytes_received)));
    }
    Table::new(title, columns, limits(table, "decisions"))
}

fn expiring(rules: &RuleFindings) -> Table {
    let left = |finding: &Finding| match finding.seconds_left {
        Some(seconds @ 1..) => units::duration(seconds),
        _ => "expired".to_owned(),
    };
    let used = |finding: &Finding| finding.used.map_or("unknown", |used| if used { "yes" } else { "no" }).to_owned();
    let mut columns = vec![column("Time left", Kind::Words, &rules.expiring, left)];
    columns.push(column("Used", Kind::Words, &rules.expiring, used));
    columns.extend(rule_columns(&rules.expiring));
    Table::new("Expiring rules", columns, Vec::new()).or_else(&format!("No rule expires within {SOON_DAYS} days."))
}

fn unused(rules: &RuleFindings) -> Table {
    let mut notes = Vec::new();
    if rules.unchecked > 0 {
        let count = counted(rules.unchecked, "rule", "rules");
        notes.push(format!("Not checked: {count} for traffic that these logs do not show."));
    }
    if !rules.policies_without_lines.is_empty() {
        // A policy's name is a DNS label, so no format interprets it.
        let names = rules.policies_without_lines.join(", ");
        notes.push(format!("Not checked, because no line in the period is from a policy of that name: {names}."));
    }
    Table::new("Unused rules", rule_columns(&rules.unused), notes).or_else("No unused rule was found.")
}

fn rule_columns(findings: &[Finding]) -> Vec<Column> {
    vec![
        text("Rule", findings, |finding| finding.rule.clone()),
        text("Owner", findings, |finding| or_empty(&finding.owner)),
        text("Policy", findings, |finding| finding.policy.clone()),
        text("Location", findings, |finding| format!("{}:{}", finding.file, finding.line)),
    ]
}

/// Says which rows the table lacks. `unit` is what its rows are weighed by.
fn limits<K, V>(table: &Ranking<K, V>, unit: &str) -> Vec<String> {
    let more = (table.more_rows > 0).then(|| {
        let at_least = if table.max_error.is_some() { "At least " } else { "" };
        format!("{at_least}{} not shown.", counted(table.more_rows, "more row is", "more rows are"))
    });
    let approximate = table.max_error.map(|error| {
        format!(
            "This table is approximate, because the logs have too many different rows to count them all. A row that is \
            marked ≥, or that is missing, may lack up to {} {unit}.",
            units::number(error)
        )
    });
    more.into_iter().chain(approximate).collect()
}

fn amount<K, V>(title: &'static str, rows: &[Row<K, V>], cell: impl Fn(&V) -> String) -> Column {
    column(title, Kind::Number, rows, |row| format!("{}{}", if row.exact { "" } else { "≥ " }, cell(&row.value)))
}

fn or_empty(text: &Option<String>) -> String {
    text.clone().unwrap_or_default()
}

fn or_unknown(text: &Option<String>) -> String {
    text.clone().unwrap_or_else(|| "(unknown)".to_owned())
}

/// Lists up to `limit` values, and says how many more there are.
fn most_frequent<const N: usize>(breakdown: &Breakdown<N>, limit: usize) -> String {
    let mut shares: Vec<_> = breakdown.values.iter().collect();
    shares.sort_by_key(|share| std::cmp::Reverse(share.count));
    let listed = shares.iter().take(limit).map(|share| &*share.value).collect::<Vec<_>>().join(", ");
    match (shares.len().saturating_sub(limit), breakdown.other) {
        (0, 0) => listed,
        (more, 0) => format!("{listed} and {more} more"),
        _ => format!("{listed} and others"),
    }
}
