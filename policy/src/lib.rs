//! Egress policies: their types, the readers of every input format, diagnostics, and the evaluator.
//!
//! [`read::policies`] reads a [`Source`] into [`Policy`] values. A policy, its [`Tier`] and the [`Facts`] of a cluster
//! together form a [`CompiledPolicy`], and an [`Evaluator`] decides what that allows.

// The modules are listed from the top layer to the bottom one, and each imports only from the groups after its own.
// Code in this crate imports by module path. The re-exports below are for other crates.
#[doc(hidden)]
pub mod advice;

mod claim_excess;
#[doc(hidden)]
pub mod guardrails;

#[doc(hidden)]
pub mod compare;
mod lint;

mod evaluator;
pub mod read;
pub mod write;

mod model;

mod names;
mod requests;
mod syntax;

mod addresses;

mod diagnostics;

pub use addresses::{ip as address, sidecar_ports};
pub use lint::lint;
pub use names::labels;
pub use syntax::document;

pub use addresses::{AddressSet, IpFamilies, Nat64Prefix, Point, Port, PortRange, PortSet, Protocol, RangeSet, Region};
pub use diagnostics::{
    Code, Diagnostic, Diagnostics, Invalid, Located, Location, Severity, Source, did_you_mean, printable,
};
pub use evaluator::{
    Basis, Decision, Evaluator, Listener, Listeners, Lookup, Overrides, RequestRuling, RequestScope, RuleId, Verdict,
};
pub use model::{
    Action, Canary, Ceiling, ClusterDns, CompiledPolicy, Credential, Decrypt, Destination, DnsPods, Expectation,
    FORMAT_VERSION, Facts, GatewaySettings, Guardrails, Host, LATEST_FORMAT_VERSION, Layout, Member, PodSelector,
    Policy, Rule, Set, Sets, Target, Template, Tier, merge_addresses,
};
pub use model::{Claim, ClaimState, Claims, Expiry, Time};
pub use names::{DomainName, DomainPattern, Labels, PatternMap, parents};
pub use requests::{PathPattern, Request, RequestMatch};
pub use syntax::MAX_BYTES;

#[doc(hidden)]
pub use addresses::UrlParts;
#[doc(hidden)]
pub use lint::risks;
#[doc(hidden)]
pub use model::{RuleMeaning, RuleOptions};
#[doc(hidden)]
pub use names::{OPTIONAL_SRV_SERVICES, public_suffix};
