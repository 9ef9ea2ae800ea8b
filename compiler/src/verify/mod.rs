//! Generates short-lived objects that test a cluster. They use a copy of the policy, so deleting them does not affect
//! the real one.
//!
//! The comments on the generated manifests are part of the output, which must stay the same from release to release.

mod checks;
mod claims;
mod gateway;
mod role;
mod start;

use std::net::IpAddr;

use egress_policy::{AddressSet, Diagnostics, Evaluator, PodSelector, Port, labels};
use egress_tiers::Profile;
use serde_json::Value;

use self::role::{Role, Run, WAIT_SECONDS};
pub(crate) use self::start::is_safe_at_start;
use crate::backend::kubernetes::network_policy::with_ingress;
use crate::backend::kubernetes::policy::objects_with_settings;
use crate::compile::plan::LayoutPlan;
use crate::compile::plan::ports::tcp_ports;
use crate::compile::plan::rules::{EgressRule, Peer, dns_rules};
use crate::compile::policy::copy_with_name;
use crate::format::manifest::Manifest;
use crate::inject::pod::PodInjector;
use crate::spec::layout::Layout;
use crate::spec::settings::ContainerSettings;
use crate::spec::start_gate::{FAIL_AFTER_FLAG, is_gated};

/// The Job `bare` may reach this port of the listener, which tells it that the listener is up.
const READY_PORT: u16 = 18181;
/// The Job `bare` must not reach this port of the listener.
const CLOSED_PORT: u16 = 18182;
/// How long the listener runs.
const LISTEN_SECONDS: u32 = 600;

pub(crate) struct Verification {
    pub manifests: Vec<Manifest>,
    /// One line for each of the policy's tests that the Jobs cannot run.
    pub skipped: Vec<String>,
}

/// The flags of `verify`.
pub(crate) struct Options<'a> {
    pub image: &'a str,
    pub gateway_address: Option<IpAddr>,
    /// Whether late enforcement by the CNI is acceptable, provided that the policy's pods are protected from it.
    pub allows_start_window: bool,
}

pub(crate) fn verification(
    policy: &Evaluator,
    profile: &Profile,
    options: &Options<'_>,
    diagnostics: &mut Diagnostics,
) -> Option<Verification> {
    let (policy, mut skipped) = diagnostics.take(checks::without_requests(policy))?;
    let (policy, compiled) = (&policy, policy.compiled());
    let has_sidecar = Layout::of(compiled).workload_role().has_sidecar();
    let run = Run { policy: compiled.name(), namespace: compiled.namespace(), image: options.image, has_sidecar };
    let copy = diagnostics.take(copy_with_name(policy, run.copy_name(), options.gateway_address))?;
    let copy = diagnostics.take(claims::adapt(copy, &mut skipped))?;
    let (settings, bare_rules) =
        (ContainerSettings::new(profile, Some(options.image)), bare_rules(&run, policy, profile));
    let canary_job = start::canary_job(&run, &copy, profile);
    let mut manifests = objects_with_settings(&copy, run.namespace, profile, &settings, diagnostics);
    manifests.extend(network_policies(&run, policy, &bare_rules));
    manifests.extend(canary_job.as_ref().map(|_| start::canary_policy(&run)));
    manifests.push(run.service(&[READY_PORT, CLOSED_PORT]));

    let mut listener = run.name(Role::Listener);
    if let Some(namespace) = run.namespace {
        listener = format!("{listener}.{namespace}.svc.{}", compiled.facts.cluster_domain);
    }
    let wait = [format!("--wait-for={listener}:{READY_PORT}"), format!("--seconds={WAIT_SECONDS}")];
    let closed = format!("{listener}:{CLOSED_PORT}");
    let listen =
        [format!("--listen={READY_PORT}"), format!("--listen={CLOSED_PORT}"), format!("--seconds={LISTEN_SECONDS}")];
    let mut bare = vec![format!("--closes={closed}")];
    bare.extend(start::forbidden_canary(&bare_rules, policy, profile).map(|canary| format!("--closes={canary}")));
    let window = start::window_arguments(&closed, policy, profile, options.allows_start_window);
    let job =
        |role, comment: &str, arguments: &[String]| run.job(role, comment, run.template(role, arguments, profile));
    let waiting_job = |role, comment: &str, arguments: &[String]| job(role, comment, &[&wait, arguments].concat());
    manifests.extend([
        job(Role::Listener, "Listens for ten minutes.", &listen),
        waiting_job(
            Role::Control,
            "Fails if the listener is out of reach even where it is allowed.",
            &[format!("--open={closed}")],
        ),
        waiting_job(Role::Bare, "Has no sidecar. Fails if the CNI does not enforce the NetworkPolicy.", &bare),
        waiting_job(
            Role::Window,
            "Has no start gate. Fails if the CNI enforces only some time after the start.",
            &window,
        ),
    ]);
    manifests.extend(canary_job);

    let (role, comment, checks) = match Layout::of(copy.compiled()) {
        Layout::Gateway(_) => {
            let comment = "Uses the gateway. Fails if that is out of reach, or one of the policy's tests differs.";
            (Role::Client, comment, gateway::checks(&copy, profile, WAIT_SECONDS))
        }
        Layout::Sidecar => {
            let comment = "Has the sidecar. Fails if a lookup or one of the policy's tests differs.";
            (Role::Sidecar, comment, checks::for_sidecar(&copy))
        }
    };
    let injector = PodInjector {
        policy: copy.compiled(),
        profile,
        settings: &settings,
        namespace: run.namespace,
        limit_ranges: &[],
    };
    let template = run.template(role, &checks.arguments, profile);
    manifests.push(run.job(role, comment, protected(template, &injector, diagnostics)));

    let claim_checks = claims::checks(&copy);
    if !claim_checks.arguments.is_empty() {
        let mut template = run.template(Role::Claimed, &claim_checks.arguments, profile);
        claims::deny_all(&mut template);
        let comment = "Has a claim that denies everything. Fails if a domain of the policy still resolves.";
        manifests.push(run.job(Role::Claimed, comment, protected(template, &injector, diagnostics)));
    }
    skipped.extend(checks.skipped.into_iter().chain(claim_checks.skipped));
    Some(Verification { manifests, skipped })
}

/// Injects a Job's template like the policy's own pods.
fn protected(mut template: Value, injector: &PodInjector<'_>, diagnostics: &mut Diagnostics) -> Value {
    let report = injector.apply(&mut template, None);
    report.warnings.into_iter().for_each(|warning| diagnostics.push(warning.into_warning()));
    report.refusals.into_iter().for_each(|refusal| diagnostics.push(refusal.into_error()));
    // A start gate that never opens must fail its Job, so that the user can read its log.
    if is_gated(&template)
        && let Some(Value::Array(arguments)) = template.pointer_mut("/spec/initContainers/0/args")
    {
        arguments.push(format!("{FAIL_AFTER_FLAG}{WAIT_SECONDS}").into());
    }
    template
}

fn to_listener(run: &Run<'_>, ports: &[u16]) -> EgressRule {
    let pods = PodSelector { namespace: None, labels: run.labels_of(Role::Listener) };
    EgressRule { to: vec![Peer::Pods(pods)], ports: tcp_ports(ports.iter().copied()) }
}

/// Returns the NetworkPolicy rules for the Jobs without a sidecar. They stay in one object, as in production, because a
/// CNI may ignore a whole object if it cannot handle one rule.
fn bare_rules(run: &Run<'_>, policy: &Evaluator, profile: &Profile) -> Vec<EgressRule> {
    let mut rules = match LayoutPlan::new(policy, profile) {
        // The Job finds the listener by name, so it needs the cluster's DNS even if the policy's pods do not use it.
        LayoutPlan::Gateway(plan) => [plan.workload, dns_rules(policy)].concat(),
        LayoutPlan::Sidecar(plan) => plan.base,
    };
    for rule in rules.iter_mut().filter(|rule| rule.ports.contains(Port::tcp(CLOSED_PORT))) {
        rule.to.retain(|peer| !may_match_listener(peer, run, policy));
    }
    rules.retain(|rule| !rule.to.is_empty());
    rules.push(to_listener(run, &[READY_PORT]));
    rules
}

fn network_policies(run: &Run<'_>, policy: &Evaluator, bare: &[EgressRule]) -> [Manifest; 4] {
    let mut control = dns_rules(policy);
    control.push(to_listener(run, &[READY_PORT, CLOSED_PORT]));

    // The listener accepts ingress from everywhere. A rule that selected the other pods would block each one until the
    // CNI knew about it, which would hide late enforcement.
    let listener = with_ingress(run.network_policy(Role::Listener, &[]), None, &tcp_ports([READY_PORT, CLOSED_PORT]));
    let policies = [
        (
            "What the policy allows without the sidecar, and one port of the listener.",
            run.network_policy(Role::Bare, bare),
        ),
        ("The same, for the pods that measure the window at their start.", run.network_policy(Role::Window, bare)),
        ("DNS, and both ports of the listener.", run.network_policy(Role::Control, &control)),
        ("The listener hears from anyone, and reaches nothing.", listener),
    ];
    policies.map(|(comment, policy)| Manifest::new(comment, &policy))
}

fn may_match_listener(peer: &Peer, run: &Run<'_>, policy: &Evaluator) -> bool {
    match peer {
        Peer::Pods(pods) => {
            let elsewhere = pods
                .namespace
                .as_deref()
                .zip(run.namespace)
                .is_some_and(|(peer_namespace, own_namespace)| peer_namespace != own_namespace);
            !elsewhere && labels::selects(&pods.labels, &run.labels_of(Role::Listener))
        }
        Peer::Addresses(block) => {
            let open = AddressSet::from_networks([&block.cidr]).subtract(&AddressSet::from_networks(&block.except));
            match policy.compiled().facts.pod_cidrs.as_slice() {
                [] => !policy.public().covers(&open),
                pods => open.overlaps(&AddressSet::from_networks(pods)),
            }
        }
    }
}
