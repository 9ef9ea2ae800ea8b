//! Assembles all objects of a policy, and checks that the objects of several policies do not collide.

use std::collections::BTreeMap;

use egress_policy::{Code, Diagnostic, Diagnostics, Evaluator, Location, Severity};
use egress_tiers::Profile;

use super::config_map::config_map;
use super::network_policy::{network_policy, with_ingress};
use super::{gateway, gateway_account};
use crate::backend::object_size::{self, MAX_OBJECT_BYTES};
use crate::compile::checks::check_deployable;
use crate::compile::gateway_key::gateway_location;
use crate::compile::plan::LayoutPlan;
use crate::compile::plan::rules::EgressRule;
use crate::format::json::text;
use crate::format::manifest::Manifest;
use crate::spec::names::{GATEWAY_ACCOUNT_SUFFIX, POLICY_LABEL, SIDECAR_LABEL, gateway_labels, metadata, object_name};
use crate::spec::settings::ContainerSettings;

/// Every line of a rule takes at least 8 bytes of JSON, so an object with more lines than this is too large.
const MAX_LINES: usize = MAX_OBJECT_BYTES / 8;

/// Returns a policy's objects in `namespace`: two NetworkPolicies and a ConfigMap, and four more for a gateway. A
/// gateway under `claims` also has a ServiceAccount, a Role and a RoleBinding.
///
/// The first three exist in every layout, even if they are empty. Applying them therefore revokes whatever an earlier
/// version of the policy opened, even in another layout.
pub fn policy_objects(
    evaluator: &Evaluator,
    namespace: Option<&str>,
    profile: &Profile,
    diagnostics: &mut Diagnostics,
) -> Vec<Manifest> {
    objects_with_settings(evaluator, namespace, profile, &ContainerSettings::new(profile, None), diagnostics)
}

/// Returns the objects of each policy, in the policy's own namespace, and reports those that collide.
pub(crate) fn objects_of_each(
    policies: &[Evaluator],
    profile: &Profile,
    diagnostics: &mut Diagnostics,
) -> Vec<Vec<Manifest>> {
    let objects_of = |policy: &Evaluator| policy_objects(policy, policy.compiled().namespace(), profile, diagnostics);
    let objects: Vec<Vec<Manifest>> = policies.iter().map(objects_of).collect();
    check_objects(policies.iter().zip(objects.iter().map(Vec::as_slice)), diagnostics);
    objects
}

/// Like [`policy_objects`], but a gateway runs with these settings instead of the profile's.
pub(crate) fn objects_with_settings(
    evaluator: &Evaluator,
    namespace: Option<&str>,
    profile: &Profile,
    settings: &ContainerSettings,
    diagnostics: &mut Diagnostics,
) -> Vec<Manifest> {
    let compiled = evaluator.compiled();
    let (name, tier, location) = (compiled.name(), &compiled.tier.name, &compiled.policy.location);
    let metadata = |suffix: &str| metadata(object_name(name) + suffix, namespace, Some((POLICY_LABEL, name)));
    check_deployable(compiled, namespace, profile, settings, diagnostics);

    let config_map = config_map(metadata(""), evaluator, profile);
    let config_map = Manifest::new("The whole policy, for egress-sidecar to enforce by name.", &config_map);
    if !check_size(&config_map, location, diagnostics) {
        return Vec::new();
    }
    let plan = LayoutPlan::new(evaluator, profile);
    if !plan.rule_lists().into_iter().all(|rules| check_lines(rules, location, diagnostics)) {
        return Vec::new();
    }

    let pods = compiled.pod_selector();
    let for_all_pods = |comment: String, rules| Manifest::new(comment, &network_policy(metadata(""), &pods, rules));
    let for_pods_with_sidecar = |rules: &[EgressRule]| {
        let mut pods = pods.clone();
        pods.insert(SIDECAR_LABEL.to_owned(), name.to_owned());
        let comment = match rules.is_empty() {
            true => "Name rules need nothing more. This stays, to revoke what an earlier version opened.",
            false => "What name rules need. Only for pods with the sidecar, which narrows it to the allowed names.",
        };
        Manifest::new(comment, &network_policy(metadata("-names"), &pods, rules))
    };
    let manifests = match &plan {
        LayoutPlan::Sidecar(plan) => vec![
            for_all_pods(format!("What these pods reach with or without the sidecar (tier: {tier})."), &plan.base),
            for_pods_with_sidecar(&plan.names),
            config_map,
        ],
        LayoutPlan::Gateway(plan) => {
            let for_gateway = network_policy(metadata("-gateway"), &gateway_labels(name), &plan.gateway);
            let for_gateway = with_ingress(for_gateway, Some(&pods), &plan.ingress_ports);
            let comment = format!("What these pods reach by themselves, and their gateway (tier: {tier}).");
            let mut manifests = vec![
                for_all_pods(comment, &plan.workload),
                for_pods_with_sidecar(&[]),
                config_map,
                Manifest::new(
                    "The gateway hears only from the policy's pods, and reaches what they may.",
                    &for_gateway,
                ),
            ];
            if compiled.claims().is_some() {
                manifests.extend(gateway_account::objects(metadata(GATEWAY_ACCOUNT_SUFFIX)));
            }
            manifests.extend(gateway::objects(evaluator, &metadata(""), settings, profile));
            manifests
        }
    };
    for manifest in manifests.iter().filter(|manifest| text(&manifest.object, "/kind") == "NetworkPolicy") {
        check_size(manifest, location, diagnostics);
    }
    manifests
}

/// Rejects far too many rules before they are built into an object, which could take gigabytes of memory.
fn check_lines(rules: &[EgressRule], policy: &Location, diagnostics: &mut Diagnostics) -> bool {
    if rules.iter().map(EgressRule::estimated_lines).sum::<usize>() <= MAX_LINES {
        return true;
    }
    let message = "the NetworkPolicy would be far larger than the 1024 KiB that Kubernetes stores";
    let help = "each deny splits every allow that it overlaps; merge ports into ranges, and IP addresses into CIDRs";
    diagnostics.push(Diagnostic::error(Code::ObjectSize, message).at(policy, "in this policy").help(help));
    false
}

/// Returns whether Kubernetes can store the object.
fn check_size(manifest: &Manifest, policy: &Location, diagnostics: &mut Diagnostics) -> bool {
    let help = "list fewer domains and IP ranges, or split them among policies for different pods";
    let Some(diagnostic) = object_size::check(manifest, help) else { return true };
    let fits = diagnostic.severity != Severity::Error;
    diagnostics.push(diagnostic.at(policy, "in this policy"));
    fits
}

/// Reports policies whose objects would replace one another, or whose gateways have the same IP address.
pub fn check_objects<'a>(
    policies: impl IntoIterator<Item = (&'a Evaluator, &'a [Manifest])>,
    diagnostics: &mut Diagnostics,
) {
    let mut owners: BTreeMap<[&str; 3], &Location> = BTreeMap::new();
    let mut addresses = BTreeMap::new();
    for (evaluator, manifests) in policies {
        let gateway = gateway_location(evaluator.compiled());
        if let Some(address) = evaluator.compiled().gateway_address()
            && let Some(other) = addresses.insert(address, gateway)
        {
            let message = format!("two gateways would both have the address {address}");
            let error = Diagnostic::error(Code::Conflict, message).at(gateway, "").at(other, "the other gateway");
            diagnostics.push(error.help("give each policy its own `gateway.address`"));
        }
        let policy = &evaluator.compiled().policy;
        let location = policy.name.as_ref().map_or(&policy.location, |name| &name.location);
        let earlier_owner = |manifest: &'a Manifest| {
            let identity @ [name, ..] =
                ["/metadata/name", "/metadata/namespace", "/kind"].map(|pointer| text(&manifest.object, pointer));
            Some((owners.insert(identity, location)?, name))
        };
        if let Some((other, name)) = manifests.iter().find_map(earlier_owner) {
            let message = format!("two policies would both write the object `{name}`");
            let error = Diagnostic::error(Code::Conflict, message).at(location, "").at(other, "the other policy");
            diagnostics.push(error.help("give each policy its own `name` or `namespace`"));
        }
    }
}
