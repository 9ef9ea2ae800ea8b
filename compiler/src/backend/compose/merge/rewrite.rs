//! Adds the sidecars to a Compose file, and moves the network settings of each protected service to its sidecar.

use egress_policy::Diagnostics;
use serde_json::{Map, Value, json};

use super::project::{Project, Service, as_map};
use super::protection::Protection;
use super::trust;
use crate::backend::compose::services::{Options, egress_service, environment};
use crate::backend::compose::values::{append, merge_maps};

/// The keys that belong to a network namespace. Docker accepts them only on the container that owns it.
const NETWORK_KEYS: [&str; 11] = [
    "dns",
    "dns_opt",
    "dns_search",
    "domainname",
    "expose",
    "external_links",
    "extra_hosts",
    "hostname",
    "links",
    "mac_address",
    "ports",
];

pub(super) fn protected(
    project: &Project,
    protections: &[Protection<'_>],
    options: &Options<'_>,
    diagnostics: &mut Diagnostics,
) -> Option<Value> {
    let (mut file, mut services) = (project.file.clone(), Map::new());
    for service in project.services() {
        let mut edited = service.value.as_object()?.clone();
        redirect_links(&service, &mut edited, protections);
        let is_member =
            |protection: &&Protection<'_>| protection.group.members.iter().any(|member| member.name == service.name);
        let Some(protection) = protections.iter().find(is_member) else {
            services.insert(service.name.to_owned(), edited.into());
            continue;
        };
        let sidecar_name = protection.group.sidecar_name();
        if service.name == protection.group.owner.name {
            let environment = diagnostics.take(environment(&protection.compiled, options))?;
            let own_keys = json!({"cap_add": ["NET_ADMIN"], "environment": environment});
            let mut sidecar = merge_maps([egress_service(options), own_keys]);
            sidecar.as_object_mut()?.extend(take_network_keys(&service, &mut edited));
            // The sidecar must start whenever one of its services does.
            let profiles = protection.group.members.iter().map(|member| member.get("profiles").as_array());
            let profiles: Vec<&Vec<Value>> = profiles.collect::<Option<_>>().unwrap_or_default();
            profiles.into_iter().flatten().for_each(|profile| append_new(&mut sidecar, "profiles", profile.clone()));
            trust::add_to_sidecar(&mut sidecar, &mut file, protection, options, diagnostics);
            if let Some(mount) = options.policy_mount {
                mount.attach(&mut sidecar, &protection.neighbour_rules);
            }
            services.insert(sidecar_name.clone(), sidecar);
        }
        let mut edited = join(&service, edited, &sidecar_name);
        trust::add_to_workload(&service, &mut edited, protection, diagnostics);
        services.insert(service.name.to_owned(), edited);
    }
    file.as_object_mut()?.insert("services".to_owned(), services.into());
    Some(file)
}

/// Points each link to a protected service at its sidecar. A link is also a dependency, which stays as it was.
fn redirect_links(service: &Service<'_>, edited: &mut Map<String, Value>, protections: &[Protection<'_>]) {
    let group_of =
        |name: &str| protections.iter().map(|protection| protection.group).find(|group| group.owner.name == name);
    if service.links().all(|(linked, _)| group_of(linked).is_none()) {
        return;
    }
    let link = |(linked, alias): (&str, &str)| {
        format!("{}:{alias}", group_of(linked).map_or(linked.to_owned(), |group| group.sidecar_name()))
    };
    edited.insert("links".to_owned(), service.links().map(link).collect());
    edited.insert("depends_on".to_owned(), dependencies_with_links(service).into());
}

fn dependencies_with_links(service: &Service<'_>) -> Map<String, Value> {
    let mut dependencies = service.dependencies();
    for linked in service.links().map(|(linked, _)| linked).chain(service.joins()) {
        dependencies.entry(linked).or_insert_with(|| json!({"condition": "service_started"}));
    }
    dependencies
}

/// Removes a service's network settings, and returns them for its sidecar, which gets the service's names as aliases.
fn take_network_keys(service: &Service<'_>, edited: &mut Map<String, Value>) -> Map<String, Value> {
    let mut networks = service.networks();
    for settings in networks.values_mut() {
        *settings = merge_maps([settings.take(), json!({})]);
        for name in [&json!(service.name), service.get("container_name")].into_iter().filter(|name| !name.is_null()) {
            append_new(settings, "aliases", name.clone());
        }
    }
    edited.shift_remove("networks");
    let mut taken = Map::from_iter([("networks".to_owned(), networks.into())]);
    taken.extend(NETWORK_KEYS.iter().filter_map(|key| edited.shift_remove_entry(*key)));

    let setting = |text: &str| {
        text.split_once('=').map_or((text.to_owned(), Value::Null), |(name, value)| (name.to_owned(), value.into()))
    };
    let sysctls = as_map(&edited.shift_remove("sysctls").unwrap_or_default(), setting);
    let (of_network, others): (Map<_, _>, Map<_, _>) =
        sysctls.into_iter().partition(|(name, _)| name.starts_with("net."));
    for (keys, sysctls) in [(&mut taken, of_network), (edited, others)] {
        keys.extend((!sysctls.is_empty()).then(|| ("sysctls".to_owned(), sysctls.into())));
    }
    taken
}

/// Puts a service into its sidecar's network namespace, once the firewall is in place and without a way past it.
fn join(service: &Service<'_>, mut edited: Map<String, Value>, sidecar: &str) -> Value {
    let mut dependencies = dependencies_with_links(service);
    dependencies.insert(sidecar.to_owned(), json!({"condition": "service_healthy"}));
    edited.insert("depends_on".to_owned(), dependencies.into());
    edited.insert("network_mode".to_owned(), format!("service:{sidecar}").into());
    let mut edited = Value::from(edited);
    for capability in ["NET_ADMIN", "NET_RAW"] {
        append_new(&mut edited, "cap_drop", capability.into());
    }
    edited
}

/// Compose rejects a list that has an item twice.
fn append_new(map: &mut Value, key: &str, item: Value) {
    if !map.get(key).and_then(Value::as_array).is_some_and(|items| items.contains(&item)) {
        append(map, key, [item]);
    }
}
