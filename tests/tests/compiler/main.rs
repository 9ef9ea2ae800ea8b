//! The compiler, run as its users run it.

mod command_line;
mod convert;
mod convert_kubernetes;
mod formats;
mod gateway_laws;
mod gateway_layout;
mod laws;
mod limits;
mod lints;
mod lists;
mod objects;
mod out_dir;
mod platforms;
mod profiles;
mod ranges;
mod requests;
mod sandbox0_requests;
mod sets;
mod shim;
mod snapshots;
mod stars;
mod stored;
mod traffic_rules;
mod upstream_proxy;
mod verdicts;
