//! The warnings about a policy that depend on its layout or on the cluster's platform.

mod gateway_limits;
pub(crate) mod platform;
mod proxy_bypass;

use egress_policy::{Diagnostics, Evaluator};
use egress_tiers::Profile;

use super::canary::CanaryStatus;
use crate::spec::layout::Layout;

pub(super) fn report(evaluator: &Evaluator, profile: &Profile, diagnostics: &mut Diagnostics) {
    match Layout::of(evaluator.compiled()) {
        Layout::Sidecar => {
            if let Some(warning) = CanaryStatus::for_sidecar(evaluator, profile).warning("this policy") {
                diagnostics.push(warning.at(&evaluator.compiled().policy.location, ""));
            }
            if profile.upstream_proxy.is_some() {
                proxy_bypass::report(evaluator, diagnostics);
            }
        }
        Layout::Gateway(mode) => gateway_limits::report(evaluator, mode, profile, diagnostics),
    }
    platform::report(evaluator, profile, diagnostics);
}
