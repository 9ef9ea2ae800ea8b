//! Defines everything that a report says. Its serialized form is the JSON output.

use jiff::Timestamp;
use serde::{Serialize, Serializer};

use super::bounded_table::Ranking;
use super::rows::{Activity, DestinationKey, DestinationUse, PolicyKey, Transfer, UploadKey, WorkloadKey};
use super::rule_findings::RuleFindings;
use super::timeline::Series;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Summary {
    #[serde(serialize_with = "as_text")]
    pub since: Option<Timestamp>,
    /// The time of the earliest line in the report.
    #[serde(serialize_with = "as_text")]
    pub from: Option<Timestamp>,
    #[serde(serialize_with = "as_text")]
    pub to: Option<Timestamp>,
    pub audit_lines: u64,
    /// How many lines may have been audit lines, but were damaged or too long.
    pub skipped_lines: u64,
    pub totals: Activity,
    pub policies: Ranking<PolicyKey, Activity>,
    pub workloads: Ranking<WorkloadKey, Activity>,
    pub blocked: Ranking<DestinationKey, DestinationUse>,
    pub would_block: Ranking<DestinationKey, DestinationUse>,
    pub allowed: Ranking<DestinationKey, DestinationUse>,
    pub uploads: Ranking<UploadKey, Transfer>,
    /// This is `None` if no policy was given.
    pub rules: Option<RuleFindings>,
    pub timeline: Series,
}

fn as_text<S: Serializer>(time: &Option<Timestamp>, serializer: S) -> Result<S::Ok, S::Error> {
    time.map(|time| time.to_string()).serialize(serializer)
}
