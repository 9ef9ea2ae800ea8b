//! Reads a profile's `startGate`, which says whether pods wait until their NetworkPolicy is enforced, and which canary
//! they test.

use egress_policy::document::Node;
use egress_policy::read::{facts, value};
use egress_policy::{Canary, Code, Diagnostic, Diagnostics, Facts, Host};

/// Which pods get a start gate.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum StartGate {
    /// No pod waits.
    Off,
    /// Only the client pods of a gateway wait. They use the gateway as their canary.
    #[default]
    GatewayOnly,
    /// Pods with the sidecar, and pods with only a tier, also wait until this canary is blocked.
    Canary(Canary),
}

impl StartGate {
    pub fn is_on(&self) -> bool {
        *self != Self::Off
    }

    pub fn canary(&self) -> Option<&Canary> {
        match self {
            Self::Canary(canary) => Some(canary),
            _ => None,
        }
    }
}

pub(crate) fn read(node: &Node, cluster: &Facts, diagnostics: &mut Diagnostics) -> Option<StartGate> {
    if let Some(text) = node.as_str() {
        let Some(is_on) = value::boolean(node, &mut Diagnostics::default()) else {
            let error = Diagnostic::error(Code::InvalidValue, format!("`{text}` is not a valid value for `startGate`"));
            return diagnostics.take(Err(error.at(&node.location, "").help("write `{canary: HOST:PORT}`, or `false`")));
        };
        return Some(if is_on { StartGate::GatewayOnly } else { StartGate::Off });
    }
    let canary = facts::canary(node, diagnostics)?;
    // Such a canary would never answer, which the gate would mistake for an enforced policy.
    if matches!(canary.host, Host::Address(address) if !cluster.ip_families.contains(address)) {
        let error =
            Diagnostic::error(Code::Conflict, "the canary's address is in an IP family that `ipFamilies` leaves out");
        return diagnostics.take(Err(error.at(&node.location, "").help("give an address that pods can reach")));
    }
    Some(StartGate::Canary(canary))
}
