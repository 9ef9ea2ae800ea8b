//! The objects of a policy and of the tiers, and the checks on them as a whole.

use std::collections::BTreeMap;

use egress_policy::{
    Code, CompiledPolicy, Diagnostic, Diagnostics, Evaluator, Labels, Location, Policy, Severity, Source,
};
use egress_tiers::Profile;
use serde_json::Value;

use super::config_map::config_map;
use super::gateway;
use super::network_policy::{admitting, network_policy};
use super::{Manifest, POLICY_LABEL, SIDECAR_LABEL, TIER_LABEL, metadata, object_name, tier_object_name};
use crate::inject::{Settings, extra_roots};
use crate::plan::canary::Gate;
use crate::plan::gateway::{gateway_labels, plan_gateway};
use crate::plan::{EgressRule, plan, upstream_rules};
use crate::{layout, platform};

/// What a ConfigMap may hold. etcd's limit on any object is only half as much again.
pub(super) const MAX_OBJECT_BYTES: usize = 1 << 20;
/// No line of a rule takes fewer than 8 bytes of JSON.
const MAX_LINES: usize = MAX_OBJECT_BYTES / 8;
/// Client-side apply keeps a copy of the object in an annotation of at most this size.
const MAX_APPLY_BYTES: usize = 256 << 10;
/// Room for the annotation's key, and for the namespace that kubectl adds to the copy.
const APPLY_OVERHEAD: usize = 200;

/// A policy's objects, in `namespace`: three, and four more for a gateway.
///
/// The first three are always there, so that applying them revokes older rules, the other layout's too.
pub fn policy_objects(
    evaluator: &Evaluator,
    namespace: Option<&str>,
    profile: &Profile,
    diagnostics: &mut Diagnostics,
) -> Vec<Manifest> {
    objects_with(evaluator, namespace, profile, &Settings::new(profile, None), diagnostics)
}

/// Like [`policy_objects`], with the settings that a gateway runs with.
pub(crate) fn objects_with(
    evaluator: &Evaluator,
    namespace: Option<&str>,
    profile: &Profile,
    settings: &Settings,
    diagnostics: &mut Diagnostics,
) -> Vec<Manifest> {
    crate::inject::decryption::check_sources(evaluator.compiled(), diagnostics);
    let compiled = evaluator.compiled();
    let (name, pods, location) = (compiled.name(), compiled.pod_selector(), &compiled.policy.location);
    let metadata = |suffix: &str| metadata(object_name(name) + suffix, namespace, Some((POLICY_LABEL, name)));
    layout::check_delivery(compiled, namespace, profile, settings, diagnostics);

    let canary = if layout::is_gateway(compiled) { None } else { Gate::of_sidecar(evaluator, profile).canary() };
    let roots = extra_roots::for_policy(compiled, profile.extra_roots.as_deref());
    let configuration = config_map(metadata(""), compiled, canary, roots);
    let configuration = Manifest::new("The whole policy, for egress-sidecar to enforce by name.", &configuration);
    let mut with_sidecar = pods.clone();
    if let Some(other) = with_sidecar.insert(SIDECAR_LABEL.to_owned(), name.to_owned()).filter(|other| other != name) {
        let error = Diagnostic::error(Code::Conflict, format!("`podSelector` asks for `{SIDECAR_LABEL}: {other}`"));
        let help = "that label names the policy that a pod's sidecar enforces; select the pods by another";
        diagnostics.push(error.at(location, "in this policy").help(help));
    }
    if !check_size(&configuration, location, diagnostics) {
        return Vec::new();
    }
    let (base, names, gateway) = if layout::is_gateway(compiled) {
        let plan = plan_gateway(evaluator, profile);
        (plan.workload, Vec::new(), Some((plan.gateway, plan.ports)))
    } else {
        let plan = plan(evaluator, profile.ip_block_except);
        (plan.base, [plan.names, upstream_rules(profile)].concat(), None)
    };
    let mut planned = [&base, &names].into_iter().chain(gateway.as_ref().map(|(rules, _)| rules));
    if !planned.all(|rules| check_lines(rules, location, diagnostics)) {
        return Vec::new();
    }
    let names_comment = match names.is_empty() {
        true => "Name rules need nothing more. This stays, to revoke what an earlier version opened.",
        false => "What name rules need. Only for pods with the sidecar, which narrows it to the allowed names.",
    };
    let base_comment = match gateway {
        Some(_) => format!("What these pods reach by themselves, and their gateway (tier: {}).", compiled.tier.name),
        None => format!("What these pods reach with or without the sidecar (tier: {}).", compiled.tier.name),
    };
    let mut manifests = vec![
        Manifest::new(base_comment, &network_policy(metadata(""), &pods, &base)),
        Manifest::new(names_comment, &network_policy(metadata("-names"), &with_sidecar, &names)),
        configuration,
    ];
    if let Some((rules, ports)) = &gateway {
        let policy = admitting(network_policy(metadata("-gateway"), &gateway_labels(name), rules), &pods, ports);
        manifests
            .push(Manifest::new("The gateway hears only from the policy's pods, and reaches what they may.", &policy));
        manifests.extend(gateway::objects(evaluator, &metadata(""), settings, profile));
    }
    for manifest in manifests.iter().filter(|manifest| field(manifest, "/kind") == Some("NetworkPolicy")) {
        check_size(manifest, location, diagnostics);
    }
    manifests
}

/// Built as an object, a plan of millions of entries would take gigabytes before its size could be measured.
fn check_lines(rules: &[EgressRule], policy: &Location, diagnostics: &mut Diagnostics) -> bool {
    if rules.iter().map(EgressRule::lines).sum::<usize>() <= MAX_LINES {
        return true;
    }
    let message = "the NetworkPolicy would take far more than the 1024 KiB that Kubernetes stores";
    let help = "each deny is cut out of every allow that it touches; merge ports into ranges, and addresses into CIDRs";
    diagnostics.push(Diagnostic::error(Code::ObjectSize, message).at(policy, "in this policy").help(help));
    false
}

/// One NetworkPolicy for each tier of the profile, and with `default_deny` one for every other pod.
pub fn tier_objects(
    profile: &Profile,
    namespace: Option<&str>,
    default_deny: bool,
    diagnostics: &mut Diagnostics,
) -> Vec<Manifest> {
    let (mut manifests, nowhere) = (Vec::new(), Source::new("<tiers>", "").locate(0..0));
    for (name, tier) in &profile.tiers {
        let bare = CompiledPolicy::new(Policy::empty(nowhere.clone()), tier.clone(), profile.facts.clone());
        let Some(evaluator) = diagnostics.take(Evaluator::new(bare)) else { continue };
        platform::check(&evaluator, profile, diagnostics);
        let metadata = metadata(tier_object_name(name), namespace, Some((TIER_LABEL, name)));
        let pods = Labels::from([(TIER_LABEL.to_owned(), name.clone())]);
        let object = network_policy(metadata, &pods, &plan(&evaluator, profile.ip_block_except).base);
        manifests.push(Manifest::new(format!("What pods labelled {TIER_LABEL}: {name} may reach."), &object));
    }
    if default_deny && profile.tiers.contains_key("default-deny") {
        let error = Diagnostic::error(
            Code::Conflict,
            "the tier `default-deny` would share its object's name with `--default-deny`",
        );
        diagnostics.push(error.help("rename the tier"));
    } else if default_deny {
        let object =
            network_policy(metadata("sandbox-egress-default-deny".to_owned(), namespace, None), &Labels::new(), &[]);
        manifests.push(Manifest::new("Blocks all egress from pods that no other policy selects.", &object));
    }
    manifests
}

fn field<'a>(manifest: &'a Manifest, pointer: &str) -> Option<&'a str> {
    manifest.object.pointer(pointer).and_then(Value::as_str)
}

/// Returns whether Kubernetes can store the object.
fn check_size(manifest: &Manifest, policy: &Location, diagnostics: &mut Diagnostics) -> bool {
    let help = "list fewer names and ranges, or split them among policies for different pods";
    let Some(excess) = excess_size(manifest, help) else { return true };
    let fits = excess.severity != Severity::Error;
    diagnostics.push(excess.at(policy, "in this policy"));
    fits
}

/// An error with this `help` if Kubernetes cannot store the object, and a warning if client-side apply cannot.
pub(crate) fn excess_size(manifest: &Manifest, help: &str) -> Option<Diagnostic> {
    let applied = manifest.object.to_string().len() + APPLY_OVERHEAD;
    let data = manifest.object.get("data").and_then(Value::as_object);
    let stored = data.map_or(applied, |data| data.values().filter_map(Value::as_str).map(str::len).sum());
    let subject = format!(
        "the {} `{}`",
        field(manifest, "/kind").unwrap_or_default(),
        field(manifest, "/metadata/name").unwrap_or_default()
    );
    if stored > MAX_OBJECT_BYTES {
        let message = format!("{subject} would take {} KiB, and Kubernetes stores 1024", stored.div_ceil(1024));
        return Some(Diagnostic::error(Code::ObjectSize, message).help(help));
    }
    let message = format!("{subject} is past the 256 KiB that client-side apply takes");
    let warning = Diagnostic::warning(Code::ObjectSize, message).help("use `kubectl apply --server-side`");
    (applied > MAX_APPLY_BYTES).then_some(warning)
}

/// Reports policies whose objects would replace one another, or whose gateways have the same address.
pub fn check_objects<'a>(
    policies: impl IntoIterator<Item = (&'a Evaluator, &'a [Manifest])>,
    diagnostics: &mut Diagnostics,
) {
    let mut owners: BTreeMap<[Option<&str>; 3], &Location> = BTreeMap::new();
    let mut addresses = BTreeMap::new();
    for (evaluator, manifests) in policies {
        let gateway = layout::location(evaluator.compiled());
        if let Some(address) = evaluator.compiled().gateway_address()
            && let Some(other) = addresses.insert(address, gateway)
        {
            let error =
                Diagnostic::error(Code::Conflict, format!("two gateways would both have the address {address}"));
            diagnostics.push(error.at(gateway, "").at(other, "the other").help("give each policy's gateway its own"));
        }
        let policy = &evaluator.compiled().policy;
        let location = policy.name.as_ref().map_or(&policy.location, |name| &name.location);
        let claim = |manifest| {
            let identity = ["/metadata/name", "/metadata/namespace", "/kind"].map(|pointer| field(manifest, pointer));
            owners.insert(identity, location).zip(field(manifest, "/metadata/name"))
        };
        if let Some((other, name)) = manifests.iter().find_map(claim) {
            let error = Diagnostic::error(Code::Conflict, format!("two policies would both write the object `{name}`"));
            diagnostics.push(
                error.at(location, "").at(other, "the other").help("give each policy its own `name` or `namespace`"),
            );
        }
    }
}
