//! Compiles egress policies to Kubernetes objects: [`load`] → [`plan`] → [`render`].

mod admission;
pub mod cli;
mod cluster;
mod convert;
mod inject;
mod json;
mod layout;
pub mod load;
mod out_dir;
pub mod plan;
mod platform;
pub mod render;
mod review;
mod selector;
mod service_name;
mod shim;
pub mod sidecar;
mod stream;
mod verify;
