//! Discovers the cluster's IP families and NAT64 prefix, and CNI settings that interfere with the sidecar.

use std::net::IpAddr;

use egress_policy::{Code, Diagnostic, IpFamilies, Nat64Prefix};
use serde_json::json;

use super::inventory::Inventory;
use super::survey::{KUBE_SYSTEM, Survey};
use crate::cluster::client::CONFIG_MAPS;
use crate::format::json::text;

/// The prefix that CoreDNS's `dns64` plugin uses by default.
const WELL_KNOWN_PREFIX: &str = "64:ff9b::/96";

/// `in_use` contains addresses of pods and Services, and one address from each of their ranges.
pub(super) fn write_families(survey: &mut Survey<'_>, inventory: &Inventory, in_use: &[IpAddr], corefile: &str) {
    let seen = in_use.iter().map(|address| IpFamilies::of(*address)).reduce(IpFamilies::union);
    let (families, origin) = match seen {
        _ if inventory.runs("azure-npm") => (
            IpFamilies::Ipv4,
            "Azure's network policy manager ignores a whole NetworkPolicy if it contains an IPv6 block.",
        ),
        Some(families) => (families, "From the addresses and ranges of pods and Services."),
        None => return survey.note("ipFamilies is unknown, so the preset's value applies."),
    };
    survey.set("ipFamilies", json!(families.names()), origin);
    match dns64_prefix(corefile).filter(|_| families != IpFamilies::Ipv4) {
        Some(prefix) if prefix.parse::<Nat64Prefix>().is_ok() => {
            survey.set("nat64Prefix", prefix.into(), "From dns64 in CoreDNS's Corefile.");
        }
        Some(prefix) => survey.note(&format!(
            "CoreDNS's DNS64 prefix, {prefix}, is not a /96, so the addresses that it returns remain blocked."
        )),
        None if families == IpFamilies::Ipv6 => {
            survey.note(&format!(
                "If pods reach IPv4 sites through DNS64, add nat64Prefix, such as {WELL_KNOWN_PREFIX}."
            ));
        }
        None => {}
    }
}

/// Reads the prefix from `dns64 [PREFIX]` or `dns64 { prefix PREFIX }` in a Corefile.
fn dns64_prefix(corefile: &str) -> Option<&str> {
    let lines = corefile.lines().map(|line| line.split('#').next().unwrap_or_default());
    let mut words = lines.flat_map(str::split_whitespace).skip_while(|word| *word != "dns64").skip(1);
    let given = match words.next()? {
        "{" => words.take_while(|word| *word != "}").skip_while(|word| *word != "prefix").nth(1),
        word => word.contains("::").then_some(word),
    };
    Some(given.unwrap_or(WELL_KNOWN_PREFIX))
}

pub(super) fn check_cilium(survey: &mut Survey<'_>) -> Result<(), Diagnostic> {
    let settings = survey.get(CONFIG_MAPS, KUBE_SYSTEM, "cilium-config")?;
    let is_on = |key: &str| ["true", "strict"].contains(&text(&settings, &format!("/data/{key}")));
    if (is_on("kube-proxy-replacement") || is_on("bpf-lb-sock")) && !is_on("bpf-lb-sock-hostns-only") {
        survey.warn(
            Code::Unsupported,
            "Cilium's socket load balancer rewrites Service addresses before the sidecar sees them",
            "set Cilium's `socketLB.hostNamespaceOnly=true`",
        );
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_dns64_prefix_is_read_in_each_corefile_syntax() {
        assert_eq!(dns64_prefix("dns64\ncache 30"), Some("64:ff9b::/96"));
        assert_eq!(dns64_prefix("dns64 fd00:64::/96\n}"), Some("fd00:64::/96"));
        assert_eq!(dns64_prefix("dns64 {\ntranslate_all\nprefix fd00:1::/96\n}"), Some("fd00:1::/96"));
        assert_eq!(dns64_prefix("# dns64\ncache 30"), None);
    }
}
