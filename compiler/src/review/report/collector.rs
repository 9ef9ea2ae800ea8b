//! Counts audit lines into the tables of a report.

use egress_policy::{Evaluator, Time};
use jiff::Timestamp;

use super::bounded_table::BoundedTable;
use super::rows::{Activity, DestinationKey, DestinationUse, PolicyKey, Transfer, UploadKey, WorkloadKey};
use super::rule_findings::RuleFindings;
use super::rule_use::RuleUse;
use super::summary::Summary;
use super::timeline::Timeline;
use crate::review::audit_line::{AuditLine, Outcome};

// With every text at its longest, a destination's row takes about 5 KB, and any other row less than 1 KB.
const MAX_DESTINATIONS: usize = 2000;
const MAX_POLICIES: usize = 2000;
const MAX_OTHER_ROWS: usize = 10_000;

pub struct Collector<'a> {
    since: Option<Timestamp>,
    /// Whether the logs had any audit line, even one from before `since`.
    pub saw_audit_line: bool,
    lines: u64,
    period: Option<(Timestamp, Timestamp)>,
    totals: Activity,
    policies: BoundedTable<PolicyKey, Activity>,
    workloads: BoundedTable<WorkloadKey, Activity>,
    blocked: BoundedTable<DestinationKey, DestinationUse>,
    would_block: BoundedTable<DestinationKey, DestinationUse>,
    allowed: BoundedTable<DestinationKey, DestinationUse>,
    uploads: BoundedTable<UploadKey, Transfer>,
    timeline: Timeline,
    /// These see every line themselves, so an eviction from a table cannot make a rule look unused.
    rule_uses: Vec<RuleUse<'a>>,
}

impl<'a> Collector<'a> {
    /// `policies` must still have their expired rules, which the log may be older than.
    pub fn new(policies: &'a [Evaluator], since: Option<Timestamp>) -> Self {
        let destinations = || BoundedTable::new(MAX_DESTINATIONS, |row: &DestinationUse| row.count);
        Self {
            since,
            saw_audit_line: false,
            lines: 0,
            period: None,
            totals: Activity::default(),
            policies: BoundedTable::new(MAX_POLICIES, |row| row.decisions.total()),
            workloads: BoundedTable::new(MAX_OTHER_ROWS, |row| row.decisions.total()),
            blocked: destinations(),
            would_block: destinations(),
            allowed: destinations(),
            uploads: BoundedTable::new(MAX_OTHER_ROWS, |row| row.bytes_sent),
            timeline: Timeline::default(),
            rule_uses: policies.iter().map(RuleUse::new).collect(),
        }
    }

    pub fn observe(&mut self, line: &AuditLine) {
        self.saw_audit_line = true;
        let time = line.fields.timestamp_ms.filter(|ms| *ms >= 0).and_then(|ms| Timestamp::from_millisecond(ms).ok());
        // A line without a time is counted, because it may be from the period.
        if time.zip(self.since).is_some_and(|(time, since)| time < since) {
            return;
        }
        self.lines += 1;
        if let Some(time) = time {
            self.period = Some(self.period.map_or((time, time), |(from, to)| (from.min(time), to.max(time))));
            self.timeline.add(time, line.outcome, line.count);
        }
        self.rule_uses.iter_mut().for_each(|rules| rules.observe(line));

        let source = WorkloadKey::of(&line.fields);
        let destinations = match line.outcome {
            Outcome::Allowed => Some(&mut self.allowed),
            Outcome::WouldBlock => Some(&mut self.would_block),
            Outcome::Blocked => Some(&mut self.blocked),
            Outcome::Delegated => None,
        };
        if let Some(table) = destinations.filter(|_| line.count > 0) {
            table.row(DestinationKey::of(&line.fields, &source)).add(line, &source);
        }
        if line.fields.bytes_sent.is_some() || line.fields.bytes_received.is_some() {
            self.uploads.row(UploadKey::of(&line.fields, &source)).add(&line.fields);
        }
        self.totals.add(line);
        self.policies.row(PolicyKey { policy: source.policy.clone() }).add(line);
        self.workloads.row(source).add(line);
    }

    /// Returns the summary at the time `now`, with at most `rows` rows from each table.
    pub fn finish(self, now: Time, rows: usize, skipped_lines: u64) -> Summary {
        let most_blocked =
            |Activity { decisions, .. }: &Activity| (decisions.blocked, decisions.would_block, decisions.total());
        Summary {
            since: self.since,
            from: self.period.map(|(from, _)| from),
            to: self.period.map(|(_, to)| to),
            audit_lines: self.lines,
            skipped_lines,
            totals: self.totals,
            policies: self.policies.top_by(rows, most_blocked),
            workloads: self.workloads.top_by(rows, most_blocked),
            blocked: self.blocked.top(rows),
            would_block: self.would_block.top(rows),
            allowed: self.allowed.top(rows),
            uploads: self.uploads.top(rows),
            rules: (!self.rule_uses.is_empty()).then(|| RuleFindings::new(&self.rule_uses, now)),
            timeline: self.timeline.series(),
        }
    }
}
