//! Implements the commands that read a live cluster.
//!
//! [`discover`] derives a profile, [`audit`] finds unprotected pods, [`status`] reports what each pod enforces, and
//! [`why`] explains one connection. [`claim`] changes a pod's claim. Only it and `status --wait` write to the cluster,
//! and they write only annotations.

pub(crate) mod audit;
pub(crate) mod claim;
mod client;
mod deployed;
pub(crate) mod discover;
mod injected;
mod peers;
mod pod_api;
mod pod_claim;
mod pod_state;
mod refresh;
pub(crate) mod status;
pub(crate) mod why;
mod x509_v1;

pub(crate) use client::{Cluster, Connection, duration};
