//! Defines one step of an explanation, which `explain` and `why` both print as a row.

use egress_policy::Evaluator;

/// What one enforcement layer does with a connection.
#[derive(Clone)]
pub struct Step {
    pub passes: bool,
    /// A phrase whose subject is the layer, such as `rejects the connection`.
    pub text: String,
}

pub fn step(passes: bool, text: impl Into<String>) -> Step {
    Step { passes, text: text.into() }
}

/// Returns the DNS filter's step for a blocked domain.
pub fn blocked_lookup(policy: &Evaluator) -> Step {
    let answer = match policy.compiled().policy.explain_denials {
        true => "leads to a 403 on ports 80 and 443 (`explainDenials`)",
        false => "returns NXDOMAIN",
    };
    step(false, format!("{answer}, without querying the upstream resolver"))
}

/// Returns the firewall's step for a connection to a pod or a Service.
pub fn delegated_to_cni() -> Step {
    step(true, "delegates the decision to the CNI")
}

/// Returns the firewall's step for a connection to port 53.
pub fn dns_redirected() -> Step {
    step(true, "redirects port 53 to the sidecar, which answers the query itself")
}
