//! The test environments and the reference model that the end-to-end tests and the benchmarks share.

pub mod apiserver;
pub mod cluster;
pub mod docker;
pub mod kubectl;
pub mod lab;
pub mod model;
pub mod programs;
pub mod recipes;
