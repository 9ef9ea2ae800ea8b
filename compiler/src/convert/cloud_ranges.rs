//! Converts the IP ranges that AWS, Azure and GitHub publish.

use std::collections::BTreeSet;

use egress_policy::address::parse_network;
use egress_policy::document::Node;
use egress_policy::read::{items, peek, value};
use egress_policy::{Code, Diagnostic, Diagnostics, Invalid, PortSet};

use super::draft::{Draft, ip_target};
use super::options::Options;

/// An IP range with the service and region that it is listed under. GitHub's ranges have an empty region.
struct PublishedRange<'a> {
    range: &'a Node,
    service: String,
    region: String,
    /// Azure's name for the service in that region, which `--select` accepts as a service.
    tag: Option<String>,
}

/// Reads AWS's `ip-ranges.json`.
pub fn aws(document: &Node, options: &Options<'_>, diagnostics: &mut Diagnostics) -> Draft {
    let mut published = Vec::new();
    for (list, key) in [("prefixes", "ip_prefix"), ("ipv6Prefixes", "ipv6_prefix")] {
        for item in peek(document, list).map(|list| value::list(list, diagnostics)).unwrap_or_default() {
            let text = |key| peek(item, key).and_then(Node::as_str).unwrap_or_default().to_ascii_lowercase();
            match peek(item, key) {
                Some(range) => published.push(PublishedRange {
                    range,
                    service: text("service"),
                    region: text("region"),
                    tag: None,
                }),
                None => {
                    let error =
                        Diagnostic::error(Code::MissingKey, format!("`{key}` is missing")).at(&item.location, "");
                    diagnostics.push(error.help("give AWS's `ip-ranges.json`, or a plain list of the ranges"));
                    break;
                }
            }
        }
    }
    draft(document, &published, options, diagnostics)
}

/// Reads Azure's service tags. A tag for one region has a name such as `Storage.WestEurope`.
pub fn azure(document: &Node, options: &Options<'_>, diagnostics: &mut Diagnostics) -> Draft {
    let mut published = Vec::new();
    for item in peek(document, "values").map(|list| value::list(list, diagnostics)).unwrap_or_default() {
        let property = |key| peek(item, "properties").and_then(|properties| peek(properties, key));
        let Some((tag, ranges)) = peek(item, "name").and_then(Node::as_str).zip(property("addressPrefixes")) else {
            let error = Diagnostic::error(Code::MissingKey, "`name` or `properties.addressPrefixes` is missing");
            diagnostics
                .push(error.at(&item.location, "").help("give Azure's service tags, or a plain list of the ranges"));
            break;
        };
        let tag = tag.to_ascii_lowercase();
        let region = property("region").and_then(Node::as_str).unwrap_or_default().to_ascii_lowercase();
        let service = tag.rsplit_once('.').filter(|_| !region.is_empty()).map_or(tag.as_str(), |(service, _)| service);
        published.extend(value::list(ranges, diagnostics).iter().map(|range| PublishedRange {
            range,
            service: service.to_owned(),
            region: region.clone(),
            tag: Some(tag.clone()),
        }));
    }
    draft(document, &published, options, diagnostics)
}

/// Reads the response of GitHub's `/meta` API. Lists that contain no IP range, such as the SSH keys, are skipped.
pub fn github(document: &Node, options: &Options<'_>, diagnostics: &mut Diagnostics) -> Draft {
    let mut published = Vec::new();
    for (key, list) in value::entries(document, diagnostics) {
        let (service, ranges) = (key.as_str().unwrap_or_default().to_ascii_lowercase(), items(Some(list)));
        if ranges.iter().filter_map(Node::as_str).any(|text| parse_network(text).is_ok()) {
            published.extend(ranges.iter().map(|range| PublishedRange {
                range,
                service: service.clone(),
                region: String::new(),
                tag: None,
            }));
        }
    }
    draft(document, &published, options, diagnostics)
}

/// Builds a draft from the ranges that belong to any selected service and any selected region.
fn draft(
    document: &Node,
    published: &[PublishedRange<'_>],
    options: &Options<'_>,
    diagnostics: &mut Diagnostics,
) -> Draft {
    let services: BTreeSet<&str> = published.iter().map(|entry| entry.service.as_str()).collect();
    let regions: BTreeSet<&str> = published.iter().map(|entry| entry.region.as_str()).collect();
    let tags: BTreeSet<&str> = published.iter().filter_map(|entry| entry.tag.as_deref()).collect();
    let known: Vec<&str> = services.union(&regions).copied().filter(|name| !name.is_empty()).collect();
    let chosen: Vec<String> =
        options.select.iter().flat_map(|text| text.split(',')).map(|name| name.trim().to_ascii_lowercase()).collect();
    for unknown in chosen.iter().filter(|text| !known.contains(&text.as_str()) && !tags.contains(text.as_str())) {
        diagnostics
            .push(Diagnostic::invalid(Code::InvalidValue, Invalid::choice("service or region", unknown, &known)));
    }
    let (chosen_services, chosen_regions): (Vec<&String>, Vec<&String>) =
        chosen.iter().partition(|text| services.contains(text.as_str()) || tags.contains(text.as_str()));
    let is_selected = |chosen: &[&String], name: &String| chosen.is_empty() || chosen.contains(&name);
    let is_of_service = |entry: &PublishedRange<'_>| {
        [&entry.service].into_iter().chain(&entry.tag).any(|name| is_selected(&chosen_services, name))
    };

    let mut draft = Draft::for_list(&document.location, options.action());
    for entry in published.iter().filter(|entry| is_of_service(entry) && is_selected(&chosen_regions, &entry.region)) {
        if let Some(network) = value::network(entry.range, diagnostics) {
            draft.add(options.action(), ip_target(network), &PortSet::all(), &entry.range.location);
        }
    }
    if draft.rules.is_empty() && diagnostics.errors() == 0 {
        let error = Diagnostic::error(
            Code::Empty,
            format!("{} has no IP ranges that match the selection", document.location.source.name()),
        );
        diagnostics
            .push(error.help("a range must belong to one of the selected services and to one of the selected regions"));
    }
    if !chosen.is_empty() {
        draft.remark(&format!("Selected: {}.", chosen.join(", ")));
    }
    draft.remark("Published ranges change. Convert them again from time to time.");
    draft
}
