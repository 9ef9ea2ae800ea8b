//! Turns changes into the sections and rows that the text and the Markdown report print.

use std::collections::{BTreeMap, HashMap};

use egress_policy::compare::with_periods;

use super::change::{Change, Stage};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Mark {
    Setting,
    Gained,
    Lost,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Row {
    pub mark: Mark,
    /// The destination or the setting.
    pub subject: String,
    /// The ports, or the old and the new value.
    pub value: String,
    /// When the row applies, and who owns the rules behind it. It is empty for most rows.
    pub note: String,
    pub widens: bool,
}

/// The rows that exactly these policies have.
pub struct Section<'a> {
    pub labels: Vec<&'a str>,
    /// What happened to the policies, such as `is wider`.
    pub summary: &'static str,
    pub rows: Vec<Row>,
    /// Whether a row widens, or the policy is added or removed.
    pub widens: bool,
}

fn rows_of_stage(stage: &Stage) -> Vec<Row> {
    let row = |mark, subject, value, widens| Row { mark, subject, value, note: String::new(), widens };
    let settings = stage.settings.iter().map(|setting| {
        row(Mark::Setting, setting.key.to_owned(), format!("{} -> {}", setting.old, setting.new), setting.widens)
    });
    let gained = stage.gained_rows.iter().map(|(to, ports, owners)| {
        let owners: Vec<String> = owners.iter().map(|owner| format!("owner {owner}")).collect();
        Row { note: owners.join(", "), ..row(Mark::Gained, to.clone(), ports.clone(), true) }
    });
    let lost = stage.lost.rows().into_iter().map(|(_, to, ports)| row(Mark::Lost, to, ports, false));
    settings.chain(gained).chain(lost).collect()
}

fn rows(change: &Change<'_>) -> Vec<Row> {
    let timed = with_periods(change.stages.iter().map(|stage| (stage.after, rows_of_stage(stage))));
    let mut rows: Vec<Row> = Vec::new();
    for (row, period) in timed {
        let notes: Vec<String> = [period.to_string(), row.note].into_iter().filter(|note| !note.is_empty()).collect();
        rows.push(Row { note: notes.join(", "), ..row });
    }
    rows.sort_by_key(|row| row.mark);
    rows
}

/// Returns the summary for one policy, and for several.
fn summaries(change: &Change<'_>) -> [&'static str; 2] {
    match (change.old, change.new) {
        (None, _) => ["is new", "are new"],
        (_, None) => ["is removed: its pods are unrestricted unless another policy selects them", "are removed"],
        _ if change.widens() => ["is wider", "are wider"],
        _ if change.changes_only_owners() => ["reaches the same destinations", "reach the same destinations"],
        _ => ["is narrower", "are narrower"],
    }
}

/// Groups the rows, so that a row that several policies share appears once. The shared sections come first.
///
/// Policies share a section only if they have the same summary. A policy that is added or removed is listed whole.
pub fn sections<'a>(changes: &'a [Change<'_>]) -> Vec<Section<'a>> {
    let rows: Vec<Vec<Row>> = changes.iter().map(rows).collect();
    let keys: Vec<_> = changes.iter().map(summaries).collect();
    let is_whole = |change: &Change<'_>| change.old.is_none() || change.new.is_none();
    let mut sharers: HashMap<(&[&str; 2], &Row), Vec<usize>> = HashMap::new();
    for (index, ((change, rows), key)) in changes.iter().zip(&rows).zip(&keys).enumerate() {
        for row in rows.iter().filter(|_| !is_whole(change)) {
            sharers.entry((key, row)).or_default().push(index);
        }
    }

    let (mut shared, mut own) = (BTreeMap::<&[usize], Section<'a>>::new(), Vec::new());
    for (index, ((change, rows), key)) in changes.iter().zip(&rows).zip(&keys).enumerate() {
        let ([for_one, for_many], mut own_rows) = (*key, Vec::new());
        for row in rows {
            let Some(indexes) = sharers.get(&(key, row)).filter(|indexes| indexes.len() > 1) else {
                own_rows.push(row.clone());
                continue;
            };
            if indexes.first() == Some(&index) {
                let labels = || indexes.iter().filter_map(|index| Some(changes.get(*index)?.label.as_str())).collect();
                let empty = || Section { labels: labels(), summary: for_many, rows: Vec::new(), widens: false };
                let section = shared.entry(indexes).or_insert_with(empty);
                section.widens |= row.widens;
                section.rows.push(row.clone());
            }
        }
        if is_whole(change) || !own_rows.is_empty() {
            let summary = if own_rows.len() == rows.len() { for_one } else { "also has these changes" };
            let widens = is_whole(change) || own_rows.iter().any(|row| row.widens);
            own.push(Section { labels: vec![change.label.as_str()], summary, rows: own_rows, widens });
        }
    }
    shared.into_values().chain(own).collect()
}
