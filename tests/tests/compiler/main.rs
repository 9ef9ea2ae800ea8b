//! The compiler, run as its users run it.

mod command_line;
mod formats;
mod gateway_laws;
mod gateway_layout;
mod laws;
mod limits;
mod lints;
mod objects;
mod out_dir;
mod platforms;
mod profiles;
mod ranges;
mod snapshots;
mod stored;
mod upstream_proxy;
