//! Compiles egress policies to Kubernetes objects: [`load`] → [`plan`] → [`render`].

pub mod cli;
pub mod load;
mod out_dir;
pub mod plan;
pub mod render;
pub mod sidecar;
