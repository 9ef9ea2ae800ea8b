//! Defines where a policy's domain rules are enforced: by a sidecar in each pod, or by a shared gateway.

use std::net::IpAddr;
use std::str::FromStr;

use crate::diagnostics::{Invalid, Location};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Layout {
    #[default]
    Sidecar,
    Gateway,
}

impl Layout {
    pub const NAMES: [&str; 2] = ["sidecar", "gateway"];

    /// Returns the argument that corresponds to this layout. Our other crates use it instead of a `match`, which would
    /// need a wildcard arm, so that they stop compiling when a layout is added.
    #[doc(hidden)]
    pub fn select<T>(self, sidecar: T, gateway: T) -> T {
        match self {
            Self::Sidecar => sidecar,
            Self::Gateway => gateway,
        }
    }

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Sidecar => "sidecar",
            Self::Gateway => "gateway",
        }
    }
}

impl FromStr for Layout {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let known =
            [Self::Sidecar, Self::Gateway].into_iter().find(|layout| layout.as_str().eq_ignore_ascii_case(text.trim()));
        known.ok_or_else(|| Invalid::choice("layout", text, &Self::NAMES))
    }
}

/// A policy's `gateway` key, as its author wrote it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct GatewaySettings {
    /// The gateway address, which is the `clusterIP` of the gateway's Service. If it is set, client pods use the
    /// gateway as their DNS resolver. Otherwise they use it as an explicit HTTP proxy.
    pub address: Option<IpAddr>,
    pub replicas: Option<u16>,
    pub location: Location,
}

impl GatewaySettings {
    pub const DEFAULT_REPLICAS: u16 = 2;

    pub fn new(location: Location) -> Self {
        Self { address: None, replicas: None, location }
    }
}
