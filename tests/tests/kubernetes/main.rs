//! Delivery to Kubernetes, judged by real kubectl, the published schemas, real CEL and a real API server.

mod admission;
mod apply;
mod audit;
mod connection;
mod container;
mod discover;
mod gitops;
mod inject;
mod manifests;
mod passthrough;
mod pods;
mod refusals;
