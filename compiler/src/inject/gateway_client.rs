//! Makes a pod a client of its gateway, and records the changes in an annotation so that they can be undone.

use std::collections::BTreeMap;
use std::net::IpAddr;

use egress_policy::Code;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::edit::{list_at, map_at, remove_if_empty, retain};
use crate::format::json::{self, items, list, text};
use crate::spec::client::{ANNOTATION, GatewayRoute, NDOTS, NO_PROXY_VARIABLES, PROXY_VARIABLES, is_proxy_variable};
use crate::spec::pod::workload_containers;
use crate::spec::problem::Problem;

const ANNOTATIONS: &str = "/metadata/annotations";

/// What `inject` changed in a pod, and the values that were there before.
#[derive(Default, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
struct UndoRecord {
    policy: String,
    /// The nameserver that was added. If there is none, the proxy variables were set instead.
    #[serde(skip_serializing_if = "Option::is_none")]
    nameserver: Option<IpAddr>,
    /// The search domains that were added.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    searches: Vec<String>,
    /// Whether the `ndots` option was added.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    ndots: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    former_dns_policy: Option<String>,
    /// For each container's name, the variables that were replaced, each with its index in `env`.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    former_variables: BTreeMap<String, Vec<(usize, Value)>>,
}

fn read_record(pod: &Value) -> Result<Option<UndoRecord>, Problem> {
    let at = json::child(ANNOTATIONS, ANNOTATION);
    if pod.pointer(&at).is_none() {
        return Ok(None);
    }
    let invalid = |_| Problem::new(&at, "`inject` did not write this annotation", "inject the original manifest");
    serde_json::from_str(text(pod, &at)).map(Some).map_err(invalid)
}

/// Returns the policy whose gateway the pod uses because of an earlier injection.
pub(super) fn earlier_policy(pod: &Value) -> Option<String> {
    Some(read_record(pod).ok()??.policy)
}

/// Sets the pod's DNS configuration or its proxy variables, and returns warnings.
pub(super) fn add(pod: &mut Value, policy: &str, route: &GatewayRoute) -> Result<Vec<Problem>, Problem> {
    let (mut record, mut warnings) = (UndoRecord { policy: policy.to_owned(), ..UndoRecord::default() }, Vec::new());
    match route {
        GatewayRoute::Resolver { address, searches } => {
            set_resolver(pod, *address, searches, &mut record)?;
            warnings = bypass_warnings(pod);
        }
        GatewayRoute::Proxy(variables) => {
            for (at, name) in containers(pod) {
                let former = set_variables(pod, &at, variables, &mut warnings)?;
                if !former.is_empty() {
                    record.former_variables.insert(name, former);
                }
            }
        }
    }
    map_at(pod, ANNOTATIONS)?.insert(ANNOTATION.to_owned(), json!(record).to_string().into());
    Ok(warnings)
}

/// Refuses the pod's own search domains, for a policy with `explainDenials`. The gateway would answer a name under one
/// with its address, and the client would then never try the rest of its search list.
pub(super) fn unknown_search_domains(pod: &Value, cluster_domain: &str) -> Vec<Problem> {
    let is_known = |domain: &str| {
        let domain = domain.trim_end_matches('.').to_ascii_lowercase();
        domain.is_empty() || domain == cluster_domain || domain.ends_with(&format!(".{cluster_domain}"))
    };
    let unknown = items(pod, "/spec/dnsConfig/searches").into_iter().filter(|(_, domain)| !is_known(text(domain, "")));
    let message =
        "the gateway does not know this search domain, so under `explainDenials` it would break allowed lookups";
    unknown
        .map(|(at, _)| Problem::new(at, message, "remove it and use full domain names, or remove `explainDenials`"))
        .collect()
}

/// Undoes [`add`], if it was done.
pub(super) fn remove(pod: &mut Value) -> Result<(), Problem> {
    let Some(mut record) = read_record(pod)? else { return Ok(()) };
    map_at(pod, ANNOTATIONS)?.shift_remove(ANNOTATION);
    remove_if_empty(pod, ANNOTATIONS);
    let Some(nameserver) = record.nameserver else {
        for (at, name) in containers(pod) {
            let at = format!("{at}/env");
            let variables = list_at(pod, &at)?;
            variables.retain(|variable| !is_proxy_variable(text(variable, "/name")));
            for (index, variable) in record.former_variables.remove(&name).unwrap_or_default() {
                variables.insert(index.min(variables.len()), variable);
            }
            remove_if_empty(pod, &at);
        }
        return Ok(());
    };
    retain(pod, "/spec/dnsConfig/nameservers", |server| text(server, "").parse() != Ok(nameserver));
    retain(pod, "/spec/dnsConfig/searches", |domain| !record.searches.iter().any(|added| domain == added));
    retain(pod, "/spec/dnsConfig/options", |option| !(record.ndots && *option == ndots()));
    remove_if_empty(pod, "/spec/dnsConfig");
    let spec = map_at(pod, "/spec")?;
    match record.former_dns_policy {
        Some(former) => spec.insert("dnsPolicy".to_owned(), former.into()),
        None => spec.shift_remove("dnsPolicy"),
    };
    Ok(())
}

/// Returns the JSON pointer and the name of each workload container.
fn containers(pod: &Value) -> Vec<(String, String)> {
    workload_containers(pod).into_iter().map(|(at, container)| (at, text(container, "/name").to_owned())).collect()
}

fn ndots() -> Value {
    json!({"name": "ndots", "value": NDOTS})
}

fn set_resolver(pod: &mut Value, address: IpAddr, searches: &[String], record: &mut UndoRecord) -> Result<(), Problem> {
    record.nameserver = Some(address);
    let former = map_at(pod, "/spec")?.insert("dnsPolicy".to_owned(), "None".into());
    record.former_dns_policy = former.and_then(|former| former.as_str().map(str::to_owned));
    list_at(pod, "/spec/dnsConfig/nameservers")?.push(json!(address));

    let existing = list_at(pod, "/spec/dnsConfig/searches")?;
    record.searches =
        searches.iter().filter(|domain| !existing.iter().any(|listed| listed == *domain)).cloned().collect();
    existing.splice(0..0, record.searches.iter().map(|domain| json!(domain)));

    record.ndots = !list(pod, "/spec/dnsConfig/options").iter().any(|option| text(option, "/name") == "ndots");
    if record.ndots {
        list_at(pod, "/spec/dnsConfig/options")?.push(ndots());
    }
    Ok(())
}

/// Warns about settings that make a pod connect somewhere other than to the gateway that its lookups return.
fn bypass_warnings(pod: &Value) -> Vec<Problem> {
    let mut warnings = Vec::new();
    for (at, _) in items(pod, "/spec/hostAliases") {
        let message = "these hostnames do not resolve to the gateway, so only an IP rule or a pod rule can allow them";
        warnings.push(
            Problem::new(at, message, "remove the alias if a domain rule should allow them")
                .with_code(Code::NotCarried),
        );
    }
    for (container, _) in workload_containers(pod) {
        for (at, variable) in items(pod, &format!("{container}/env")) {
            if PROXY_VARIABLES.contains(&text(variable, "/name")) && !text(variable, "/value").contains("//egress-") {
                let help = "remove it, and set an upstream proxy with `upstreamProxy` in the profile";
                let message = "the pod cannot reach this proxy, unless an IP rule or a pod rule allows it";
                warnings.push(Problem::new(at + "/name", message, help).with_code(Code::Conflict));
            }
        }
    }
    warnings
}

/// Sets a container's proxy variables, and returns those that it replaced. Ours come first in `env`, so that the
/// container's other variables can refer to them.
fn set_variables(
    pod: &mut Value,
    container: &str,
    variables: &[(&str, String)],
    warnings: &mut Vec<Problem>,
) -> Result<Vec<(usize, Value)>, Problem> {
    let at = format!("{container}/env");
    let existing = list_at(pod, &at)?;
    let is_managed = |variable: &Value| is_proxy_variable(text(variable, "/name"));
    let former: Vec<(usize, Value)> =
        existing.iter().cloned().enumerate().filter(|(_, variable)| is_managed(variable)).collect();
    existing.retain(|variable| !is_managed(variable));

    let mut own_no_proxy: Vec<&str> = Vec::new();
    for (index, variable) in &former {
        let (name, value) = (text(variable, "/name"), text(variable, "/value"));
        if NO_PROXY_VARIABLES.contains(&name) && variable.get("valueFrom").is_none() {
            if !value.is_empty() && !own_no_proxy.contains(&value) {
                own_no_proxy.push(value);
            }
        } else if !variables.iter().any(|(our_name, our_value)| *our_name == name && our_value == value) {
            let help = "remove it, and set an upstream proxy with `upstreamProxy` in the profile";
            let message = format!("`{name}` is replaced, since the pod's only proxy is its gateway");
            warnings.push(Problem::new(format!("{at}/{index}/name"), message, help).with_code(Code::Conflict));
        }
    }
    let entry = |(name, value): &(&str, String)| match NO_PROXY_VARIABLES.contains(name) {
        true => json!({"name": name, "value": ([&[value.as_str()], own_no_proxy.as_slice()].concat().join(","))}),
        false => json!({"name": name, "value": value}),
    };
    existing.splice(0..0, variables.iter().map(entry));
    Ok(former)
}
