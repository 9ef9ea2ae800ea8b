//! Derives a profile from a live cluster. A comment says where each value came from, and unknown values become
//! comments.

mod api_server;
mod canary;
mod cni;
mod dns;
mod fields;
mod gateway;
mod inventory;
mod ranges;
mod survey;

use egress_policy::{Diagnostic, Diagnostics};

use self::inventory::Inventory;
use self::survey::Survey;
use super::client::Cluster;

/// Returns the profile as YAML.
pub(crate) fn profile(cluster: &Cluster, diagnostics: &mut Diagnostics) -> Result<String, Diagnostic> {
    let mut survey = Survey { cluster, diagnostics, profile: String::new() };
    let inventory = Inventory::read(&mut survey)?;
    survey.note(&format!("Read from {} by `egress-compile discover`.", cluster.server));
    survey.profile.push_str(&format!("preset: {}\n", inventory.preset()));
    let dns = dns::find(&mut survey)?;
    let (in_use, service_ranges) = ranges::write(&mut survey, &inventory, &dns.pod_addresses)?;
    cni::write_families(&mut survey, &inventory, &in_use, &dns.corefile);
    dns::write(&mut survey, &inventory, dns);
    cni::check_cilium(&mut survey)?;
    api_server::write(&mut survey, &inventory);
    canary::write(&mut survey, &inventory);
    gateway::suggest(&mut survey, &inventory, &service_ranges)?;
    cluster.skipped_reads().iter().for_each(|sentence| survey.note(sentence));
    Ok(survey.profile)
}
