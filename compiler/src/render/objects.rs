//! The objects of a policy and of the tiers, and the checks on them as a whole.

use std::collections::BTreeMap;

use egress_policy::{Code, CompiledPolicy, Diagnostic, Diagnostics, Evaluator, Labels, Location, Policy, Source};
use egress_tiers::Profile;
use serde_json::Value;

use super::config_map::config_map;
use super::network_policy::network_policy;
use super::{Manifest, POLICY_LABEL, SIDECAR_LABEL, TIER_LABEL, metadata, object_name, tier_object_name};
use crate::plan::{EgressRule, plan};
use crate::platform;

/// What a ConfigMap may hold. etcd's limit on any object is only half as much again.
const MAX_OBJECT_BYTES: usize = 1 << 20;
/// No line of a rule takes fewer than 8 bytes of JSON.
const MAX_LINES: usize = MAX_OBJECT_BYTES / 8;
/// Client-side apply keeps a copy of the object in an annotation of at most this size.
const MAX_APPLY_BYTES: usize = 256 << 10;
/// Room for the annotation's key, and for the namespace that kubectl adds to the copy.
const APPLY_OVERHEAD: usize = 200;

/// A policy's three objects, in `namespace`. All three are always there, so that applying them revokes older rules.
pub fn policy_objects(
    evaluator: &Evaluator,
    namespace: Option<&str>,
    profile: &Profile,
    diagnostics: &mut Diagnostics,
) -> Vec<Manifest> {
    let compiled = evaluator.compiled();
    let (name, pods) = (compiled.name(), compiled.pod_selector());
    let metadata = |suffix: &str| metadata(object_name(name) + suffix, namespace, Some((POLICY_LABEL, name)));

    let configuration =
        Manifest::new("The whole policy, for egress-sidecar to enforce by name.", &config_map(metadata(""), compiled));
    let mut with_sidecar = pods.clone();
    if let Some(other) = with_sidecar.insert(SIDECAR_LABEL.to_owned(), name.to_owned()).filter(|other| other != name) {
        let error = Diagnostic::error(Code::Conflict, format!("`podSelector` asks for `{SIDECAR_LABEL}: {other}`"));
        let help = "that label names the policy that a pod's sidecar enforces; select the pods by another";
        diagnostics.push(error.at(&compiled.policy.location, "in this policy").help(help));
    }
    if !check_size(&configuration, &compiled.policy.location, diagnostics) {
        return Vec::new();
    }
    let plan = plan(evaluator, profile.ip_block_except);
    // Built as an object, a plan of millions of entries would take gigabytes before its size could be measured.
    if [&plan.base, &plan.names].iter().any(|rules| rules.iter().map(EgressRule::lines).sum::<usize>() > MAX_LINES) {
        let error = Diagnostic::error(
            Code::ObjectSize,
            "the NetworkPolicy would take far more than the 1024 KiB that Kubernetes stores",
        );
        let help =
            "each deny is cut out of every allow that it touches; merge ports into ranges, and addresses into CIDRs";
        diagnostics.push(error.at(&compiled.policy.location, "in this policy").help(help));
        return Vec::new();
    }
    let names_comment = match plan.names.is_empty() {
        true => "Name rules need nothing more. This stays, to revoke what an earlier version opened.",
        false => "What name rules need. Only for pods with the sidecar, which narrows it to the allowed names.",
    };
    let base_comment = format!("What these pods reach with or without the sidecar (tier: {}).", compiled.tier.name);
    let policies = [
        Manifest::new(base_comment, &network_policy(metadata(""), &pods, &plan.base)),
        Manifest::new(names_comment, &network_policy(metadata("-names"), &with_sidecar, &plan.names)),
    ];
    for manifest in &policies {
        check_size(manifest, &compiled.policy.location, diagnostics);
    }
    policies.into_iter().chain([configuration]).collect()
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
    let applied = manifest.object.to_string().len() + APPLY_OVERHEAD;
    let stored = field(manifest, "/data/policy.json").map_or(applied, str::len);
    let subject = format!(
        "the {} `{}`",
        field(manifest, "/kind").unwrap_or_default(),
        field(manifest, "/metadata/name").unwrap_or_default()
    );
    if stored > MAX_OBJECT_BYTES {
        let error = Diagnostic::error(
            Code::ObjectSize,
            format!("{subject} would take {} KiB, and Kubernetes stores 1024", stored.div_ceil(1024)),
        );
        diagnostics.push(
            error
                .at(policy, "in this policy")
                .help("replace lists of names with wildcards, and lists of addresses with CIDRs"),
        );
    } else if applied > MAX_APPLY_BYTES {
        let warning = Diagnostic::warning(
            Code::ObjectSize,
            format!("{subject} is past the 256 KiB that client-side apply takes"),
        );
        diagnostics.push(warning.at(policy, "in this policy").help("use `kubectl apply --server-side`"));
    }
    stored <= MAX_OBJECT_BYTES
}

/// Reports policies whose objects would replace one another.
pub fn check_objects<'a>(
    policies: impl IntoIterator<Item = (&'a Evaluator, &'a [Manifest])>,
    diagnostics: &mut Diagnostics,
) {
    let mut owners: BTreeMap<[Option<&str>; 3], &Location> = BTreeMap::new();
    for (evaluator, manifests) in policies {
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
