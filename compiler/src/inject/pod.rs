//! Protects one pod or pod template: sets its labels, and adds the sidecar or makes it a client of the gateway.

use egress_policy::CompiledPolicy;
use egress_tiers::Profile;
use serde_json::Value;

use super::edit::list_at;
use super::report::Report;
use super::resources::PodResources;
use super::templates::Template;
use super::{gateway_client, labels, pod_warnings, sidecar, start_gate, trust};
use crate::format::json::list;
use crate::spec::client::GatewayRoute;
use crate::spec::layout::{Layout, PodRole};
use crate::spec::pod::{adds_capability, undropped_capabilities, workload_containers};
use crate::spec::problem::Problem;
use crate::spec::requirements::Context;
use crate::spec::settings::ContainerSettings;
use crate::spec::start_gate::arguments_for_gateway;

/// Injects one pod. Its fields are everything that decides how the pod is edited.
pub(crate) struct PodInjector<'a> {
    pub policy: &'a CompiledPolicy,
    pub profile: &'a Profile,
    pub settings: &'a ContainerSettings,
    /// The pod's namespace, if it is known.
    pub namespace: Option<&'a str>,
    /// The entries of the LimitRanges that are known to be in the pod's namespace.
    pub limit_ranges: &'a [Value],
}

/// Calls `edit` with a template's pod and with the selector by which the workload finds that pod.
///
/// The pointers in the returned report are relative to the workload.
pub(super) fn edit_template(
    workload: &mut Value,
    template: &Template,
    edit: impl FnOnce(&mut Value, Option<&Value>) -> Report,
) -> Report {
    let selector = workload.pointer(&format!("{}/selector", template.parent_spec())).cloned();
    let pod_report = match workload.pointer_mut(&template.pod).filter(|pod| !list(pod, "/spec/containers").is_empty()) {
        Some(pod) => edit(pod, selector.as_ref()),
        None => {
            let help = "list them under the pod's `spec.containers`; inject whole objects, not patches";
            Report::refusal(Problem::new("/spec/containers", "this workload has no containers", help))
        }
    };
    let mut report = Report::default();
    report.add(pod_report, &template.pod);
    report
}

/// Removes what an earlier injection added. It leaves the sidecar, so that a new one takes the same place.
pub(super) fn undo_earlier_injection(pod: &mut Value) -> Result<(), Problem> {
    start_gate::remove(pod);
    trust::remove(pod);
    gateway_client::remove(pod)
}

impl PodInjector<'_> {
    /// Edits one template of a workload. The pointers in the report are relative to the workload.
    pub(super) fn apply_to_template(&self, workload: &mut Value, template: &Template) -> Report {
        let refusals = match Layout::of(self.policy) {
            Layout::Sidecar => sidecar::name_conflicts(workload, template),
            Layout::Gateway(_) => Vec::new(),
        };
        let mut report = Report { refusals, warnings: Vec::new() };
        report.add(edit_template(workload, template, |pod, selector| self.apply(pod, selector)), "");
        report
    }

    /// Edits a pod or a pod template. `selector` is the selector by which its workload finds it.
    pub fn apply(&self, pod: &mut Value, selector: Option<&Value>) -> Report {
        if let Err(problem) = undo_earlier_injection(pod) {
            return Report::refusal(problem);
        }
        let conflicts = if self.policy.decrypts() { trust::conflicts(pod) } else { Vec::new() };
        if !conflicts.is_empty() {
            return Report { refusals: conflicts, warnings: Vec::new() };
        }
        let settings = self.settings.for_policy(self.policy);
        match Layout::of(self.policy) {
            Layout::Sidecar => self.add_sidecar(pod, selector, &settings),
            Layout::Gateway(_) => self.make_gateway_client(pod, selector, &settings),
        }
    }

    fn add_sidecar(&self, pod: &mut Value, selector: Option<&Value>, settings: &ContainerSettings) -> Report {
        let pod_resources = PodResources { pod, limit_ranges: self.limit_ranges };
        let resources = pod_resources.choose_for_sidecar(self.profile.sidecar_resources.as_ref());
        let mut warnings = pod_warnings::for_pod(pod, self.profile.platform, PodRole::Sidecar);
        warnings.extend(pod_resources.check_sidecar(&resources));
        let mut report = Report { warnings, refusals: Vec::new() };

        let original_init_containers = pod.pointer("/spec/initContainers").cloned().unwrap_or_default();
        report.refusals.extend(labels::set_policy(pod, self.policy, selector).err());
        let dropped = drop_capabilities(pod, |_, _| false);
        report
            .refusals
            .extend(dropped.and_then(|()| sidecar::add(pod, self.policy.name(), settings, &resources)).err());
        // The requirements are checked with the sidecar's volumes in place. The init containers are the original ones,
        // so that the problems' pointers match the user's file.
        let mut checked = pod.clone();
        if let Some(init_containers) = checked.pointer_mut("/spec/initContainers") {
            *init_containers = original_init_containers;
        }
        report.add(Report::of_requirements(&checked, &Context::sidecar(settings, &self.policy.facts)), "");
        self.add_trust(pod, settings, &mut report);
        report
    }

    fn make_gateway_client(&self, pod: &mut Value, selector: Option<&Value>, settings: &ContainerSettings) -> Report {
        sidecar::remove(pod);
        let route = GatewayRoute::new(self.policy, self.namespace);
        // The gateway is added as a nameserver only after this check, so the pod may not list any yet.
        let nameservers = match route {
            GatewayRoute::Resolver { .. } => Some(&[][..]),
            GatewayRoute::Proxy(_) => None,
        };
        let mut report = Report::of_requirements(pod, &Context::client(settings, nameservers));
        if nameservers.is_some() && self.policy.policy.explain_denials {
            report.refusals.extend(gateway_client::unknown_search_domains(pod, &self.policy.facts.cluster_domain));
        }
        report.refusals.extend(labels::set_policy(pod, self.policy, selector).err());
        report.refusals.extend(drop_capabilities(pod, adds_capability).err());
        report.add_outcome(gateway_client::add(pod, self.policy.name(), &route));
        report.warnings.extend(pod_warnings::for_pod(pod, self.profile.platform, PodRole::Client));
        self.add_trust(pod, settings, &mut report);
        if settings.has_start_gate {
            let arguments = arguments_for_gateway(self.policy, self.namespace);
            report.refusals.extend(start_gate::add(pod, &settings.image, &arguments).err());
        }
        report
    }

    fn add_trust(&self, pod: &mut Value, settings: &ContainerSettings, report: &mut Report) {
        if let Some(decryption) = settings.decryption.as_ref().filter(|_| report.refusals.is_empty()) {
            report.add_outcome(trust::add(pod, self.policy, decryption.ca, self.profile.extra_roots.as_deref()));
        }
    }
}

/// Makes each workload container drop NET_ADMIN and NET_RAW, unless `may_keep` is true for that container and
/// capability.
fn drop_capabilities(pod: &mut Value, may_keep: impl Fn(&Value, &str) -> bool) -> Result<(), Problem> {
    let mut drops = Vec::new();
    for (at, container) in workload_containers(pod) {
        let names = undropped_capabilities(container).into_iter().filter(|name| !may_keep(container, name));
        drops.extend(names.map(|name| (format!("{at}/securityContext/capabilities/drop"), name)));
    }
    for (at, name) in drops {
        list_at(pod, &at)?.push(name.into());
    }
    Ok(())
}
