//! A policy's layout, and the role that a pod has in it.

use egress_policy::CompiledPolicy;

/// Where a policy's domain rules are enforced.
///
/// Code that depends on the layout matches on this type without a wildcard arm, so that a new layout does not compile
/// until every such place handles it. The public `egress_policy::Layout` cannot do that, since it is non-exhaustive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Layout {
    Sidecar,
    Gateway(GatewayMode),
}

/// How a client pod's connections get to its gateway.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum GatewayMode {
    /// The gateway is the client's DNS server, and allowed domains resolve to the gateway's own IP address.
    Transparent,
    /// The client finds the gateway through `HTTP_PROXY` and `HTTPS_PROXY`.
    ExplicitProxy,
}

/// What a pod does under a policy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum PodRole {
    /// The pod is a replica of a gateway.
    Gateway,
    /// The pod is a workload that runs the sidecar.
    Sidecar,
    /// The pod is a workload that only its NetworkPolicy restricts: a gateway's client, or a pod with only a tier.
    Client,
}

impl Layout {
    pub fn of(policy: &CompiledPolicy) -> Self {
        // Outside Kubernetes a gateway is always transparent, since Compose gives it an address on each network.
        let is_transparent = policy.gateway_address().is_some() || policy.facts.dns.is_none();
        let mode = if is_transparent { GatewayMode::Transparent } else { GatewayMode::ExplicitProxy };
        policy.layout().select(Self::Sidecar, Self::Gateway(mode))
    }

    /// Returns whether a workload's DNS lookups go through our resolver, which applies the policy to them.
    pub fn filters_lookups(self) -> bool {
        match self {
            Self::Sidecar | Self::Gateway(GatewayMode::Transparent) => true,
            Self::Gateway(GatewayMode::ExplicitProxy) => false,
        }
    }

    /// Returns the role of the workload pods in this layout.
    pub fn workload_role(self) -> PodRole {
        match self {
            Self::Sidecar => PodRole::Sidecar,
            Self::Gateway(_) => PodRole::Client,
        }
    }
}

impl PodRole {
    pub fn has_sidecar(self) -> bool {
        match self {
            Self::Sidecar => true,
            Self::Gateway | Self::Client => false,
        }
    }

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Gateway => "gateway",
            Self::Sidecar => "sidecar",
            Self::Client => "client",
        }
    }
}
