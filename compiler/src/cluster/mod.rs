//! Implements the commands that read a live cluster.
//!
//! [`discover`] derives a profile, [`audit`] finds unprotected pods, [`status`] reports what each pod enforces, and
//! [`why`] explains one connection. Only `status --wait` writes to the cluster, and it writes only an annotation.

pub(crate) mod audit;
mod client;
mod deployed;
pub(crate) mod discover;
mod injected;
mod peers;
mod pod_api;
mod pod_state;
pub(crate) mod status;
pub(crate) mod why;
mod x509_v1;

pub(crate) use client::{Cluster, Connection, duration};
