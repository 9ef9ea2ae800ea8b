//! Makes a pod a client of its gateway, and keeps a record in the pod by which that can be undone.

use std::collections::BTreeMap;
use std::net::IpAddr;

use egress_policy::Code;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Problem;
use super::container::{list_at, map_at, others, prune, retain};
use super::route::{self, NDOTS, NO_PROXY, Route};
use crate::json::{self, items, list, text};

pub(crate) const ANNOTATION: &str = "egress-compile/gateway";
const ANNOTATIONS: &str = "/metadata/annotations";

/// What was changed, and what stood there before.
#[derive(Default, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
struct Record {
    policy: String,
    /// Without one, the proxy variables were set.
    #[serde(skip_serializing_if = "Option::is_none")]
    nameserver: Option<IpAddr>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    searches: Vec<String>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    ndots: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    former_dns_policy: Option<String>,
    /// By container: the variables that gave way, each with its place in `env`.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    former_variables: BTreeMap<String, Vec<(usize, Value)>>,
}

fn record(pod: &Value) -> Result<Option<Record>, Problem> {
    let at = json::child(ANNOTATIONS, ANNOTATION);
    if pod.pointer(&at).is_none() {
        return Ok(None);
    }
    let damaged = |_| Problem::new(&at, "`inject` did not write this annotation", "inject the original manifest");
    serde_json::from_str(text(pod, &at)).map(Some).map_err(damaged)
}

/// The policy whose gateway an earlier injection led the pod to.
pub(super) fn earlier_policy(pod: &Value) -> Option<String> {
    Some(record(pod).ok()??.policy)
}

/// Returns warnings.
pub(super) fn add(pod: &mut Value, policy: &str, route: &Route) -> Result<Vec<Problem>, Problem> {
    let (mut record, mut warnings) = (Record { policy: policy.to_owned(), ..Record::default() }, Vec::new());
    match route {
        Route::Resolver { address, searches } => {
            set_resolver(pod, *address, searches, &mut record)?;
            warnings = detours(pod);
        }
        Route::Proxy(variables) => {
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

/// Undoes [`add`], if it was done.
pub(super) fn remove(pod: &mut Value) -> Result<(), Problem> {
    let Some(mut record) = record(pod)? else { return Ok(()) };
    map_at(pod, ANNOTATIONS)?.shift_remove(ANNOTATION);
    prune(pod, ANNOTATIONS);
    let Some(nameserver) = record.nameserver else {
        for (at, name) in containers(pod) {
            let at = format!("{at}/env");
            let variables = list_at(pod, &at)?;
            variables.retain(|variable| !route::is_variable(text(variable, "/name")));
            for (index, variable) in record.former_variables.remove(&name).unwrap_or_default() {
                variables.insert(index.min(variables.len()), variable);
            }
            prune(pod, &at);
        }
        return Ok(());
    };
    retain(pod, "/spec/dnsConfig/nameservers", |server| text(server, "").parse() != Ok(nameserver));
    retain(pod, "/spec/dnsConfig/searches", |domain| !record.searches.iter().any(|ours| domain == ours));
    retain(pod, "/spec/dnsConfig/options", |option| !(record.ndots && *option == ndots()));
    prune(pod, "/spec/dnsConfig");
    let spec = map_at(pod, "/spec")?;
    match record.former_dns_policy {
        Some(former) => spec.insert("dnsPolicy".to_owned(), former.into()),
        None => spec.shift_remove("dnsPolicy"),
    };
    Ok(())
}

/// Each container's pointer and name.
fn containers(pod: &Value) -> Vec<(String, String)> {
    others(pod).into_iter().map(|(at, container)| (at, text(container, "/name").to_owned())).collect()
}

fn ndots() -> Value {
    json!({"name": "ndots", "value": NDOTS})
}

fn set_resolver(pod: &mut Value, address: IpAddr, searches: &[String], record: &mut Record) -> Result<(), Problem> {
    if let Some((at, _)) = items(pod, "/spec/dnsConfig/nameservers").into_iter().next() {
        let help = "remove it; the gateway asks the cluster's DNS";
        return Err(Problem::new(at, "the gateway must be the pod's only resolver", help));
    }
    record.nameserver = Some(address);
    let former = map_at(pod, "/spec")?.insert("dnsPolicy".to_owned(), "None".into());
    record.former_dns_policy = former.and_then(|former| former.as_str().map(str::to_owned));
    list_at(pod, "/spec/dnsConfig/nameservers")?.push(json!(address));

    let written = list_at(pod, "/spec/dnsConfig/searches")?;
    record.searches = searches.iter().filter(|domain| !written.iter().any(|it| it == *domain)).cloned().collect();
    written.splice(0..0, record.searches.iter().map(|domain| json!(domain)));

    record.ndots = !list(pod, "/spec/dnsConfig/options").iter().any(|option| text(option, "/name") == "ndots");
    if record.ndots {
        list_at(pod, "/spec/dnsConfig/options")?.push(ndots());
    }
    Ok(())
}

/// What sends a pod's connections elsewhere than to the gateway that its lookups lead to.
fn detours(pod: &Value) -> Vec<Problem> {
    let mut found = Vec::new();
    for (at, _) in items(pod, "/spec/hostAliases") {
        let message = "these names never lead to the gateway, so only an address or pod rule opens them";
        found.push(Problem::new(at, message, "remove the alias, if a name rule is meant to").coded(Code::NotCarried));
    }
    for (container, _) in others(pod) {
        for (at, variable) in items(pod, &format!("{container}/env")) {
            if route::PROXIES.contains(&text(variable, "/name")) && !text(variable, "/value").contains("//egress-") {
                let help = "remove it; a company's proxy belongs in the profile's `upstreamProxy`";
                let message = "the pod reaches no proxy but its gateway, unless a rule opens that proxy to it";
                found.push(Problem::new(at + "/name", message, help).coded(Code::Conflict));
            }
        }
    }
    found
}

/// Ours go first, so that the container's other variables can refer to them. Returns those that gave way.
fn set_variables(
    pod: &mut Value,
    container: &str,
    variables: &[(&str, String)],
    warnings: &mut Vec<Problem>,
) -> Result<Vec<(usize, Value)>, Problem> {
    let at = format!("{container}/env");
    let written = list_at(pod, &at)?;
    let is_ours = |variable: &Value| route::is_variable(text(variable, "/name"));
    let former: Vec<(usize, Value)> = written.iter().cloned().enumerate().filter(|(_, it)| is_ours(it)).collect();
    written.retain(|variable| !is_ours(variable));

    let mut exempt: Vec<&str> = Vec::new();
    for (index, variable) in &former {
        let (name, value) = (text(variable, "/name"), text(variable, "/value"));
        if NO_PROXY.contains(&name) && variable.get("valueFrom").is_none() {
            if !value.is_empty() && !exempt.contains(&value) {
                exempt.push(value);
            }
        } else if !variables.iter().any(|(ours, wanted)| *ours == name && wanted == value) {
            let help = "remove it; a company's proxy belongs in the profile's `upstreamProxy`";
            let message = format!("`{name}` is replaced, since the pod's only proxy is its gateway");
            warnings.push(Problem::new(format!("{at}/{index}/name"), message, help).coded(Code::Conflict));
        }
    }
    let entry = |(name, value): &(&str, String)| match NO_PROXY.contains(name) {
        true => json!({"name": name, "value": ([&[value.as_str()], exempt.as_slice()].concat().join(","))}),
        false => json!({"name": name, "value": value}),
    };
    written.splice(0..0, variables.iter().map(entry));
    Ok(former)
}
