//! Short-lived objects that test a cluster with a copy of a policy, so that deleting them leaves the real one alone.

mod gateway;
mod role;
mod tries;

use std::net::IpAddr;

use egress_policy::{AddressSet, Diagnostics, Evaluator, PodSelector, Port, PortSet, labels};
use egress_tiers::{Platform, Profile};
use serde_json::{Value, json};

use self::role::{Role, Run};
use crate::inject::workload::Protection;
use crate::inject::{Settings, resources};
use crate::plan::gateway::plan_gateway;
use crate::plan::{EgressRule, Peer, plan};
use crate::render::{self, Manifest};
use crate::{layout, load};

/// The bare pod may reach this port of the listener, and so knows when the listener is up.
const READY_PORT: u16 = 18181;
/// It must not reach this one.
const CLOSED_PORT: u16 = 18182;
/// How long the listener stays.
const LISTEN_SECONDS: u32 = 600;
/// How long the others wait for it, or for the gateway. They must give up before the documented `kubectl wait` does.
const WAIT_SECONDS: u32 = 120;

pub(crate) struct Verification {
    pub manifests: Vec<Manifest>,
    /// A line for each of the policy's tests that is not tried.
    pub left_out: Vec<String>,
}

pub(crate) fn verification(
    policy: &Evaluator,
    profile: &Profile,
    image: &str,
    gateway_address: Option<IpAddr>,
    diagnostics: &mut Diagnostics,
) -> Option<Verification> {
    let (policy, mut left_out) = diagnostics.take(tries::without_requests(policy))?;
    let (policy, compiled) = (&policy, policy.compiled());
    let run = Run { policy: compiled.name(), namespace: compiled.namespace(), image };
    let copy = diagnostics.take(load::copy_named(policy, run.copy_name(), gateway_address))?;
    let settings = Settings::new(profile, Some(image));
    let mut manifests = render::objects_with(&copy, run.namespace, profile, &settings, diagnostics);
    manifests.extend(network_policies(&run, policy, profile));
    manifests.push(run.service(&[READY_PORT, CLOSED_PORT]));

    let mut listener = run.name(Role::Listener);
    if let Some(namespace) = run.namespace {
        listener = format!("{listener}.{namespace}.svc.{}", compiled.facts.cluster_domain);
    }
    let (seconds, wait) = (format!("--seconds={WAIT_SECONDS}"), format!("--wait-for={listener}:{READY_PORT}"));
    let template = |role, arguments: &[String]| probe_template(&run, role, arguments, profile);
    let listen =
        [format!("--listen={READY_PORT}"), format!("--listen={CLOSED_PORT}"), format!("--seconds={LISTEN_SECONDS}")];
    let control = [wait.clone(), seconds.clone(), format!("--open={listener}:{CLOSED_PORT}")];
    let bare = [wait, seconds, format!("--closed={listener}:{CLOSED_PORT}")];

    let (role, comment, tries) = if layout::is_gateway(compiled) {
        let comment = "Uses the gateway. Fails if that is out of reach, or one of the policy's tests differs.";
        (Role::Client, comment, gateway::tries(&copy, profile, WAIT_SECONDS))
    } else {
        let comment = "Has the sidecar. Fails if a lookup or one of the policy's tests differs.";
        (Role::Sidecar, comment, tries::of(policy))
    };
    let mut protected = template(role, &tries.arguments);
    let report = Protection {
        policy: copy.compiled(),
        profile,
        settings: &settings,
        namespace: run.namespace,
        limit_ranges: &[],
    }
    .apply(&mut protected, None);
    report.warnings.into_iter().for_each(|warning| diagnostics.push(warning.into_warning()));
    report.refusals.into_iter().for_each(|refusal| diagnostics.push(refusal.into_error()));

    manifests.extend([
        run.job(Role::Listener, "Listens for ten minutes.", template(Role::Listener, &listen)),
        run.job(
            Role::Control,
            "Fails if the listener is out of reach even where it is allowed.",
            template(Role::Control, &control),
        ),
        run.job(
            Role::Bare,
            "Has no sidecar. Fails if the CNI does not enforce the NetworkPolicy.",
            template(Role::Bare, &bare),
        ),
        run.job(role, comment, protected),
    ]);
    left_out.extend(tries.left_out);
    Some(Verification { manifests, left_out })
}

/// The probe is the sidecar's program, so what a namespace lets the sidecar ask for suits it too.
fn probe_template(run: &Run<'_>, role: Role, arguments: &[String], profile: &Profile) -> Value {
    let mut template = run.template(role, arguments);
    if let Some(container) = template.pointer_mut("/spec/containers/0").and_then(Value::as_object_mut) {
        let resources = resources::to_json(profile.sidecar_resources.as_ref().unwrap_or(&resources::usual()));
        container.extend(resources.map(|resources| ("resources".to_owned(), resources)));
    }
    // OpenShift picks the user from the namespace's own range, and refuses any other.
    let security = template.pointer_mut("/spec/containers/0/securityContext").and_then(Value::as_object_mut);
    if let Some(security) = security.filter(|_| profile.platform == Platform::OpenShift && role != Role::Sidecar) {
        security.shift_remove("runAsUser");
    }
    template
}

fn network_policies(run: &Run<'_>, policy: &Evaluator, profile: &Profile) -> [Manifest; 3] {
    let to_listener = |ports: &[u16]| EgressRule {
        to: vec![Peer::Pods(PodSelector { namespace: None, labels: run.labels_of(Role::Listener) })],
        ports: PortSet::from_ranges(ports.iter().map(|port| (Port::tcp(*port), Port::tcp(*port)))),
    };
    let manifest = |role, comment: &str, rules: &[EgressRule]| {
        Manifest::new(comment, &render::network_policy(run.metadata(role), &run.labels_of(role), rules))
    };
    // The policy's own rules, in one object as they always are, since a CNI may drop a whole object for one rule.
    let mut bare = match layout::is_gateway(policy.compiled()) {
        // It finds the listener by name, so it needs the cluster's DNS even where the policy's pods do without.
        true => [plan_gateway(policy, profile).workload, crate::plan::dns_rules(policy)].concat(),
        false => plan(policy, profile.ip_block_except).base,
    };
    for rule in bare.iter_mut().filter(|rule| rule.ports.contains(Port::tcp(CLOSED_PORT))) {
        rule.to.retain(|peer| !may_hold_listener(peer, run, policy));
    }
    bare.retain(|rule| !rule.to.is_empty());
    bare.push(to_listener(&[READY_PORT]));
    let mut control = crate::plan::dns_rules(policy);
    control.push(to_listener(&[READY_PORT, CLOSED_PORT]));

    let mut listener = manifest(Role::Listener, "The listener hears from these pods, and reaches nothing.", &[]);
    if let Some(spec) = listener.object.get_mut("spec").and_then(Value::as_object_mut) {
        spec.insert("policyTypes".to_owned(), json!(["Ingress", "Egress"]));
        spec.insert("ingress".to_owned(), json!([{"from": [{"podSelector": {"matchLabels": run.labels()}}]}]));
    }
    [
        manifest(Role::Bare, "What the policy allows without the sidecar, and one port of the listener.", &bare),
        manifest(Role::Control, "DNS, and both ports of the listener.", &control),
        listener,
    ]
}

fn may_hold_listener(peer: &Peer, run: &Run<'_>, policy: &Evaluator) -> bool {
    match peer {
        Peer::Pods(pods) => {
            let elsewhere = pods.namespace.as_deref().zip(run.namespace).is_some_and(|(theirs, ours)| theirs != ours);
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
