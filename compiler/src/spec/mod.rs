//! Describes our containers, what a client pod needs, and the requirements on a pod, each in one place. "Our container"
//! means one that runs the `egress-sidecar` image: the sidecar, the gateway or the start gate.
//!
//! `inject`, the admission policies, `compose` and `audit` all take these descriptions from here, so they cannot
//! disagree about them.

pub(crate) mod claim;
pub(crate) mod client;
pub(crate) mod container;
pub(crate) mod decryption;
pub(crate) mod extra_roots;
pub(crate) mod gateway;
pub(crate) mod layout;
pub(crate) mod names;
pub(crate) mod owner;
pub(crate) mod pod;
pub(crate) mod problem;
pub(crate) mod requirements;
pub(crate) mod resources;
pub(crate) mod runtime;
pub(crate) mod selector;
pub(crate) mod settings;
pub(crate) mod sidecar;
pub(crate) mod start_gate;
pub(crate) mod volumes;
