//! Tests of the sidecar's image and of the Compose files, on the real Docker engine.

mod compose;
mod decryption;
mod engine;
mod gateway;
mod merge;
mod policy_mount;
mod project;
mod recipes;
mod run;
