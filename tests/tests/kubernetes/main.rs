//! Delivery to Kubernetes, judged by real kubectl, the published schemas, real CEL and a real API server.

mod admission;
mod admission_plugins;
mod admission_server;
mod apply;
mod audit;
mod connection;
mod container;
mod controllers;
mod decryption;
mod discover;
mod gateway_admission;
mod gateway_cluster;
mod gateway_inject;
mod gitops;
mod hooks;
mod inject;
mod manifests;
mod passthrough;
mod patches;
mod pods;
mod refusals;
mod resources;
mod start_gate;
mod status_and_why;
mod verify;
mod warnings;
