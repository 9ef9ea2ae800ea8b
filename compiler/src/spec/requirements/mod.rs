//! The table of requirements on a pod, which `inject`, `audit` and the admission policies all use.
//!
//! Each requirement is one [`Requirement`] row, with its check written twice side by side: in Rust and in CEL.
//!
//! The CEL uses only what Kubernetes 1.30 accepts: the standard functions, optional fields, and list literals of one
//! type. It loops only over the pod's own lists, so its cost grows no faster than the pod's size. The rows' order,
//! messages and expressions are part of the generated manifests, which users snapshot-test, so they must not change.

pub(crate) mod cel_variables;
mod claims;
mod client;
mod gateway;
mod identity;
mod own_container;
mod pod_checks;
mod row;
mod secrets;
mod workload;

use serde_json::Value;

pub(crate) use self::row::{Cel, Context, OnInject, Requirement};
use super::problem::Problem;

const TABLE: [&[Requirement]; 7] =
    [identity::ROWS, gateway::ROWS, own_container::ROWS, workload::ROWS, client::ROWS, secrets::ROWS, claims::ROWS];

/// One way in which a pod fails a requirement.
pub(crate) struct Violation {
    pub requirement: &'static Requirement,
    pub problem: Problem,
}

/// Returns the requirements on a pod that has the context's role.
pub(crate) fn rows(context: &Context<'_>) -> impl Iterator<Item = &'static Requirement> + use<> {
    let role = context.role;
    TABLE.into_iter().flatten().filter(move |requirement| requirement.roles.contains(&role))
}

/// Checks a pod, a pod template or a patch of one against all requirements for its role.
pub(crate) fn check(pod: &Value, context: &Context<'_>) -> Vec<Violation> {
    let violations_of = |requirement: &'static Requirement| {
        (requirement.check)(pod, context).into_iter().map(move |problem| Violation { requirement, problem })
    };
    rows(context).flat_map(violations_of).collect()
}

#[cfg(test)]
mod tests;
