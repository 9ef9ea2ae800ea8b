//! Joins one policy with a profile: gives it a name, a tier and a layout, and reports its errors and warnings.

use std::net::IpAddr;
use std::path::Path;

use egress_policy::{
    Code, CompiledPolicy, Diagnostic, Diagnostics, Evaluator, Located, Policy, Source, guardrails, labels, lint,
};
use egress_tiers::Profile;

use super::gateway_key::gateway_settings;
use super::{checks, claims, warnings};
use crate::format::input::STDIN;
use crate::spec::layout::Layout;

/// Values from the command line that apply to every policy. A policy may repeat one, but may not contradict it.
#[derive(Clone, Debug, Default)]
pub struct Defaults {
    pub namespace: Option<String>,
    pub name: Option<String>,
    pub tier: Option<String>,
}

/// Compiles and lints one policy that has already been read.
pub fn compile(
    policy: Policy,
    profile: &Profile,
    defaults: &Defaults,
    diagnostics: &mut Diagnostics,
) -> Option<Evaluator> {
    let evaluator = compile_without_warnings(policy, profile, defaults, diagnostics)?;
    lint(&evaluator, diagnostics);
    warnings::report(&evaluator, profile, diagnostics);
    Some(evaluator)
}

/// Like [`compile`], but reports only errors. The warnings that the profile's guardrails forbid are errors.
pub(crate) fn compile_without_warnings(
    mut policy: Policy,
    profile: &Profile,
    defaults: &Defaults,
    diagnostics: &mut Diagnostics,
) -> Option<Evaluator> {
    diagnostics.forbid(&profile.guardrails.forbid);
    diagnostics.unless_errors(|diagnostics| {
        apply_defaults(&mut policy, defaults, diagnostics);
        // If a sidecar cannot enforce a compiled policy completely, it must exit instead of falling back to less.
        policy.require_full_isolation = true;
        let compiled = profile.compile(policy).and_then(|compiled| apply_layout(compiled, profile));
        let evaluator = diagnostics.take(compiled.and_then(Evaluator::new))?;
        let layout_warnings = |found: &mut Diagnostics| warnings::report(&evaluator, profile, found);
        let forbidden = guardrails::forbidden_warnings(&evaluator, &profile.guardrails, layout_warnings);
        forbidden.into_iter().for_each(|error| diagnostics.push(error));
        Some(evaluator)
    })
}

/// Returns the same policy under another name, for the pods that are labelled with that name.
///
/// In the gateway layout the copy has its own gateway with one replica. That gateway has `gateway_address`, because
/// two Services cannot share an IP address.
pub(crate) fn copy_with_name(
    evaluator: &Evaluator,
    name: String,
    gateway_address: Option<IpAddr>,
) -> Result<Evaluator, Diagnostic> {
    let mut compiled = evaluator.compiled().clone();
    compiled.policy.name = Some(Located { value: name, location: compiled.policy.location.clone() });
    compiled.policy.pod_selector = None;
    match Layout::of(&compiled) {
        Layout::Sidecar => {}
        Layout::Gateway(_) => {
            let gateway = gateway_settings(&mut compiled);
            (gateway.address, gateway.replicas) = (gateway_address, Some(1));
            checks::check_gateway(&compiled)?;
        }
    }
    Evaluator::new(compiled)
}

/// Returns the default name of a policy: its file's stem as a DNS label, or `default` if it is not in a file.
pub(crate) fn name_from_file(source: &Source) -> String {
    labels::default_policy_name((source.name() != STDIN).then(|| Path::new(source.name())))
}

fn apply_defaults(policy: &mut Policy, defaults: &Defaults, diagnostics: &mut Diagnostics) {
    let location = policy.location.clone();
    let fields = [
        ("--namespace", &mut policy.namespace, &defaults.namespace),
        ("--name", &mut policy.name, &defaults.name),
        ("--tier", &mut policy.tier, &defaults.tier),
    ];
    for (flag, field, default) in fields {
        let Some(default) = default else { continue };
        let field = field.get_or_insert_with(|| Located { value: default.clone(), location: location.clone() });
        if field.value != *default {
            let error = Diagnostic::error(Code::Conflict, format!("`{flag} {default}` contradicts the policy"));
            diagnostics.push(error.at(&field.location, "").help("remove the flag, or remove this key from the file"));
        }
    }
    policy.name.get_or_insert_with(|| Located { value: name_from_file(&location.source), location });
}

/// Gives a policy without a layout the profile's layout, and rejects settings that the layout does not support.
fn apply_layout(mut compiled: CompiledPolicy, profile: &Profile) -> Result<CompiledPolicy, Diagnostic> {
    if compiled.policy.layout.is_none() && profile.layout != egress_policy::Layout::default() {
        compiled.policy.layout = Some(Located { value: profile.layout, location: compiled.policy.location.clone() });
    }
    match Layout::of(&compiled) {
        Layout::Gateway(_) => {
            checks::check_gateway(&compiled)?;
            claims::protect_api_server(&mut compiled, profile);
        }
        Layout::Sidecar => {
            if let Some(gateway) = &compiled.policy.gateway {
                let error = Diagnostic::error(Code::Conflict, "`gateway` has no meaning in the sidecar layout");
                return Err(error.at(&gateway.location, "").help("add `layout: gateway`, or remove `gateway`"));
            }
            // The NetworkPolicy opens the upstream proxy to the whole pod, so the sidecar must filter those addresses
            // itself instead of delegating them to the CNI.
            if let Some(proxy) = profile.upstream_proxy.as_ref().filter(|_| compiled.facts.dns.is_some()) {
                compiled.withheld.extend(&proxy.addresses);
            }
        }
    }
    Ok(compiled)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn default_name_comes_from_the_file_if_there_is_one() {
        let name = |file: &str| name_from_file(&Source::new(file, ""));
        assert_eq!(name("policies/Data Team.yaml"), "data-team");
        assert_eq!([STDIN, "/dev/fd/63", "_.yaml"].map(name), ["default"; 3]);
    }
}
