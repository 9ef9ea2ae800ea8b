//! Finds the pod templates in a stream of Kubernetes objects, and edits them so that a policy or a tier protects them.
//!
//! [`policy::inject`] and [`tier::inject`] work on a whole stream. [`pod::PodInjector`] edits one pod.

mod admission_label;
mod claims;
mod edit;
mod existing_gateways;
mod gateway_client;
mod hooks;
mod injector;
mod java;
mod kinds;
mod labels;
mod namespaces;
mod patches;
pub(crate) mod pod;
pub(crate) mod pod_warnings;
pub(crate) mod policy;
mod policy_objects;
mod report;
mod resources;
mod sidecar;
mod start_gate;
mod templates;
pub(crate) mod tier;
mod trust;
mod unprotected;
