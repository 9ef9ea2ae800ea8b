//! Translates compiled policies for each target: Kubernetes, its admission control, Docker Compose and browsers.
//!
//! A backend decides nothing about what a policy allows, and does not import another backend.

pub(crate) mod admission;
pub(crate) mod compose;
pub(crate) mod kubernetes;
pub(crate) mod object_size;
pub(crate) mod shim;
