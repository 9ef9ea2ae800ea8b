//! Recognises the gateways that an earlier run put into the stream, and checks those that pass through unchanged.

use egress_policy::Code;
use serde_json::Value;

use super::kinds;
use super::report::Report;
use crate::spec::gateway;
use crate::spec::owner::Owner;
use crate::spec::problem::Problem;
use crate::spec::requirements::{self, Context};
use crate::spec::settings::ContainerSettings;

const TEMPLATE: &str = "/spec/template";

/// Returns whether an object is the Deployment of a policy's gateway. It is then not a workload to inject.
pub(super) fn is_gateway_deployment(object: &Value) -> bool {
    let Some(policy) = object.pointer(TEMPLATE).and_then(gateway::policy_of) else { return false };
    kinds::of(object) == ("apps", "Deployment") && Owner::of(object) == Owner::Policy(policy.to_owned())
}

/// Warns about each way in which a gateway's Deployment was altered. This matters because the gateway's label lets its
/// pods reach everything that the gateway may reach.
pub(super) fn check(deployment: &Value, settings: &ContainerSettings, images: &[String]) -> Report {
    let Some(pod) = deployment.pointer(TEMPLATE) else { return Report::default() };
    let violations = requirements::check(pod, &Context::gateway(settings).with_images(images));
    let warning = |Problem { at, message, .. }| {
        let message = format!("this Deployment has a gateway's label, but {message}");
        let help =
            "make sure that it is a gateway that was compiled with this profile; a workload must not have that label";
        Problem::new(at, message, help).with_code(Code::NotInjected).under(TEMPLATE)
    };
    Report {
        warnings: violations.into_iter().map(|violation| warning(violation.problem)).collect(),
        refusals: Vec::new(),
    }
}
