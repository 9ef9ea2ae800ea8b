//! Egress policies: their types, their readers and diagnostics, and the one evaluator.
//!
//! A [`Source`] is read into [`Policy`] values by [`read::policies`]. Joined with a [`Tier`] and the [`Facts`] of a
//! cluster, a policy is a [`CompiledPolicy`], and an [`Evaluator`] answers every question about it.

pub mod address;
mod canary;
mod comparison;
mod compiled;
mod credential;
mod decrypt;
mod destination;
mod diagnostic;
pub mod document;
mod evaluator;
mod facts;
mod family;
mod json_comments;
pub mod labels;
mod layout;
mod lint;
mod merge;
mod model;
mod name;
mod name_index;
mod overlap;
mod path;
mod pattern_map;
mod port;
mod ranges;
pub mod read;
mod region;
mod render;
mod request;
mod respell;
mod sets;
pub mod sidecar_ports;
mod silence;
mod source;
mod star;
mod url;
pub mod write;

pub use address::AddressSet;
pub use canary::Canary;
#[doc(hidden)]
pub use comparison::{RuleMeaning, RuleOptions};
pub use compiled::{CompiledPolicy, FORMAT_VERSION, LATEST_FORMAT_VERSION};
pub use credential::{Credential, Template};
pub use decrypt::Decrypt;
pub use destination::{Destination, Host};
pub use diagnostic::{Code, Diagnostic, Diagnostics, Invalid, Severity, did_you_mean};
pub use evaluator::{
    Basis, Decision, Evaluator, Listener, Listeners, Lookup, Overrides, RequestRuling, RequestScope, RuleId, Verdict,
};
pub use facts::{ClusterDns, DnsPods, Facts};
pub use family::{IpFamilies, Nat64Prefix};
pub use labels::Labels;
pub use layout::{GatewaySettings, Layout};
pub use lint::lint;
pub use merge::merge_addresses;
pub use model::{Action, Expectation, PodSelector, Policy, Rule, Target, Tier};
pub use name::{DomainName, DomainPattern};
pub use name_index::parents;
pub use pattern_map::PatternMap;
pub use port::{Port, PortRange, PortSet, Protocol};
pub use ranges::{Point, RangeSet};
pub use region::Region;
pub use render::printable;
pub use request::{PathPattern, Request, RequestMatch};
pub use sets::{Member, Set, Sets};
pub use source::{Located, Location, MAX_BYTES, Source};
#[doc(hidden)]
pub use url::UrlParts;
