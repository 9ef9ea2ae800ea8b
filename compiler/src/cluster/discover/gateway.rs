//! Suggests a gateway address: a free Service IP in the part of the range that Kubernetes allocates last.

use std::collections::BTreeSet;
use std::net::IpAddr;

use egress_policy::{Diagnostic, Point};
use ipnet::IpNet;

use super::fields::{parse_all, texts};
use super::inventory::Inventory;
use super::survey::Survey;
use crate::cluster::client::SERVICES;
use crate::format::json::text;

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
    // The Service `kubernetes` has the first address, and installers give the tenth to DNS, so both are skipped.
    let range = ranges.iter().find(|range| range.contains(api_service));
    let band = std::iter::successors(Some(*api_service), |address| address.successor()).take(band_size(range));
    let candidates: Vec<IpAddr> =
        band.skip(10).filter(|address| range.is_none_or(|range| range.contains(address))).collect();
    match candidates.iter().rev().find(|address| !taken.contains(address)) {
        Some(free) => {
            survey.note(&format!("For the gateway layout, this Service IP is free: gateway: {{address: \"{free}\"}}"))
        }
        None => {
            survey.note("The first Service IPs are all taken. Use any other free Service IP as the gateway address.")
        }
    }
    Ok(())
}

/// Returns the size of the band at the start of the Service range that Kubernetes allocates last: one sixteenth of the
/// range, but at least 16 and at most 256 addresses.
fn band_size(range: Option<&IpNet>) -> usize {
    let host_bits = range.map_or(0, |range| range.max_prefix_len() - range.prefix_len());
    // The band starts at the range's second address and stops early, so that the suggestion does not end in `.0`.
    (1_usize << host_bits.clamp(8, 12).saturating_sub(4)) - 2
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_band_is_a_sixteenth_of_the_range_within_its_bounds() {
        let size = |range: &str| band_size(Some(&range.parse().unwrap()));
        assert_eq!(["10.96.0.0/26", "10.96.0.0/22", "10.96.0.0/12", "fd00::/108"].map(size), [14, 62, 254, 254]);
    }
}
