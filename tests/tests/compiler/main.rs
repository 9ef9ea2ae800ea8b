//! Tests the compiler and the policy library, mostly by running `egress-compile` as its users do.

mod allowlists;
mod command_line;
mod convert;
mod convert_kubernetes;
mod domain_sets;
mod formats;
mod gateway_layout;
mod gateway_properties;
mod inspection;
mod limits;
mod lints;
mod objects;
mod older_releases;
mod out_dir;
mod platforms;
mod profiles;
mod ranges;
mod requests;
mod sandbox0_requests;
mod shim;
mod sidecar_properties;
mod snapshots;
mod traffic_rules;
mod upstream_proxy;
mod verdicts;
mod wildcards;
