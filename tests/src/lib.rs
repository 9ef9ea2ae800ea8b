//! What the end-to-end tests and the benchmarks stand on.

pub mod apiserver;
pub mod cluster;
pub mod docker;
pub mod kubectl;
pub mod lab;
pub mod model;
pub mod programs;
pub mod recipes;
