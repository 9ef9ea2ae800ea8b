//! The live cluster, read-only: [`discover`] reads a profile from it, and [`audit`] looks for gaps in it.

pub(crate) mod audit;
mod client;
pub(crate) mod discover;
mod old_certificates;

pub(crate) use client::{Cluster, Connection};
