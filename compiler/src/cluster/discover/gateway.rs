//! Suggests an address for a gateway: one that no Service has, where Kubernetes hands out none by itself.

use std::collections::BTreeSet;
use std::net::IpAddr;

use egress_policy::{Diagnostic, Point};
use ipnet::IpNet;

use super::inventory::Inventory;
use super::{Survey, parse_all, texts};
use crate::cluster::client::SERVICES;
use crate::json::text;

/// `ranges` are the Service ranges that were found.
pub(super) fn suggest(survey: &mut Survey<'_>, inventory: &Inventory, ranges: &[IpNet]) -> Result<(), Diagnostic> {
    let Some(api_service) = inventory.api_service.first() else { return Ok(()) };
    let services = survey.cluster.list(SERVICES, None, "", |service| {
        Some(parse_all::<IpAddr>(texts(service, "/spec/clusterIPs", "").chain([text(service, "/spec/clusterIP")])))
    });
    let taken: BTreeSet<IpAddr> = survey.optional(services)?.into_iter().flatten().collect();
    if taken.is_empty() {
        return Ok(());
    }
    // The Service `kubernetes` has the first address. The tenth is where installers put DNS.
    let range = ranges.iter().find(|range| range.contains(api_service));
    let band = std::iter::successors(Some(*api_service), |address| address.successor()).take(band_size(range));
    let candidates: Vec<IpAddr> = band.skip(10).filter(|it| range.is_none_or(|range| range.contains(it))).collect();
    match candidates.iter().rev().find(|address| !taken.contains(address)) {
        Some(free) => {
            survey.note(&format!("For a policy of the gateway layout, this is free: gateway: {{address: \"{free}\"}}"))
        }
        None => survey.note("The low Service addresses are taken. Give a gateway any other that is free."),
    }
    Ok(())
}

/// Kubernetes leaves the start of the range for last: a sixteenth of it, but from 16 to 256 addresses.
fn band_size(range: Option<&IpNet>) -> usize {
    let host_bits = range.map_or(0, |range| range.max_prefix_len() - range.prefix_len());
    // One short of a full band, so that the address does not end in a zero.
    (1_usize << host_bits.clamp(8, 12).saturating_sub(4)) - 2
}
