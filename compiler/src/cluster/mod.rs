//! The live cluster: [`discover`] reads a profile from it, [`audit`] looks for gaps in it, [`status`] says what its pods
//! enforce, and [`why`] explains one connection. Only `status --wait` writes, and only an annotation.

pub(crate) mod audit;
mod client;
mod deployed;
pub(crate) mod discover;
mod injected;
mod old_certificates;
mod peers;
mod pod_api;
mod pod_state;
pub(crate) mod status;
pub(crate) mod why;

pub(crate) use client::{Cluster, Connection, duration};
