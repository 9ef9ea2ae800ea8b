//! The type of a row in the table of requirements, and what a row is evaluated with.

use std::net::IpAddr;

use egress_policy::Facts;
use serde_json::Value;

use crate::spec::layout::PodRole;
use crate::spec::problem::Problem;
use crate::spec::settings::ContainerSettings;

pub(crate) struct Requirement {
    pub id: &'static str,
    /// The pods that the requirement applies to. The sidecar layout has the role `Sidecar`, and the gateway layout has
    /// `Gateway` and `Client`.
    pub roles: &'static [PodRole],
    pub on_inject: OnInject,
    /// States the requirement. Admission refuses a pod with this message.
    pub message: fn(&Context<'_>) -> String,
    /// Finds each field that breaks the requirement. It can name the field and its value, which CEL's message cannot.
    pub check: fn(&Value, &Context<'_>) -> Vec<Problem>,
    pub cel: fn(&Context<'_>) -> Cel,
}

/// What `inject` does about a requirement.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum OnInject {
    /// The requirement describes our own container or pod, which `inject` writes from scratch.
    Generates,
    /// `inject` edits the user's pod so that it meets the requirement.
    Repairs,
    Refuses,
    Warns,
}

/// A requirement as a CEL expression. The variables that it may use are in [`super::cel_variables`].
pub(crate) enum Cel {
    /// The expression is true for a pod that meets the requirement.
    Require(String),
    /// The expression is true for a pod that breaks the requirement.
    Forbid(String),
    /// The expression is true for a pod that meets the requirement. Admission checks it whichever labels the pod has,
    /// with the variables of [`super::cel_variables::for_any_pod`].
    RequireOfAnyPod(String),
    /// Admission does not check the requirement in this context.
    Unchecked,
}

/// What the requirements depend on, other than the pod.
#[derive(Clone, Copy)]
pub(crate) struct Context<'a> {
    pub role: PodRole,
    pub settings: &'a ContainerSettings,
    /// The images that our container may run. The Rust checks accept any image if this is empty.
    pub images: &'a [String],
    /// The nameservers that the pod may list in its `dnsConfig`, or `None` if it may list any.
    pub nameservers: Option<&'a [IpAddr]>,
}

impl<'a> Context<'a> {
    /// The context for a workload with the sidecar. It may list only the cluster's own DNS servers.
    pub fn sidecar(settings: &'a ContainerSettings, facts: &'a Facts) -> Self {
        let cluster_dns = facts.dns.as_ref().map_or(&[][..], |dns| &dns.addresses);
        Self { role: PodRole::Sidecar, settings, images: &[], nameservers: Some(cluster_dns) }
    }

    pub fn gateway(settings: &'a ContainerSettings) -> Self {
        Self { role: PodRole::Gateway, settings, images: &[], nameservers: Some(&[]) }
    }

    pub fn client(settings: &'a ContainerSettings, nameservers: Option<&'a [IpAddr]>) -> Self {
        Self { role: PodRole::Client, settings, images: &[], nameservers }
    }

    pub fn with_images(self, images: &'a [String]) -> Self {
        Self { images, ..self }
    }

    /// Returns `sidecar` or `gateway`: the word for our container in messages, and the CEL variable that lists it.
    pub(super) fn container_noun(&self) -> &'static str {
        self.role.as_str()
    }
}
