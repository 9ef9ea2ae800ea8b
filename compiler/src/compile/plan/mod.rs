//! Works out the rules of a policy's NetworkPolicies. It does no I/O.

pub(crate) mod blocks;
pub(crate) mod canary_port;
pub(crate) mod gateway;
pub(crate) mod ports;
pub(crate) mod rules;
pub(crate) mod sidecar;

use egress_policy::Evaluator;
use egress_tiers::Profile;

use self::gateway::{GatewayPlan, plan_gateway};
use self::rules::EgressRule;
use self::sidecar::{Plan, plan_sidecar};
use crate::spec::layout::Layout;

/// The rules of all NetworkPolicies of one policy.
pub(crate) enum LayoutPlan {
    Sidecar(Plan),
    Gateway(GatewayPlan),
}

impl LayoutPlan {
    pub fn new(evaluator: &Evaluator, profile: &Profile) -> Self {
        match Layout::of(evaluator.compiled()) {
            Layout::Sidecar => Self::Sidecar(plan_sidecar(evaluator, profile)),
            Layout::Gateway(_) => Self::Gateway(plan_gateway(evaluator, profile)),
        }
    }

    /// Returns the egress rules of each NetworkPolicy that has any.
    pub fn rule_lists(&self) -> [&[EgressRule]; 2] {
        match self {
            Self::Sidecar(plan) => [&plan.base, &plan.names],
            Self::Gateway(plan) => [&plan.workload, &plan.gateway],
        }
    }
}
