//! Compiles egress policies to Kubernetes objects, and injects them into workloads.
//!
//! [`compile()`] does what `egress-compile POLICY` does, and [`inject()`] what `egress-compile inject` does:
//!
//! ```
//! use egress_compile::{Format, Options, Source, compile};
//!
//! let policy = Source::new("agent.yaml", "egress: [{action: allow, target: api.example, ports: [443]}]");
//! let output = compile(&policy, &Options::new("k3s")?)?;
//! assert!(output.to_text(Format::Yaml).contains("kind: NetworkPolicy"));
//! # Ok::<(), egress_compile::Error>(())
//! ```
//!
//! # Features
//!
//! The default feature `cli` adds the command line, and with it clap, kube and tokio. It also selects a Kubernetes
//! version for `k8s-openapi`, which only one crate in a program may do. To use this crate as a library, turn the
//! default features off, and select the version in your own dependency on `k8s-openapi`.

#![cfg_attr(not(feature = "cli"), allow(dead_code, unused_imports, reason = "much is used only by the commands"))]

// The modules are listed from the top layer down. A module imports only from those in a later paragraph.

#[cfg(feature = "cli")]
pub mod cli;
#[cfg(any(feature = "fuzzing", all(test, feature = "cli")))]
#[doc(hidden)]
pub mod fuzz;
mod library;
mod released_paths;

#[cfg(feature = "cli")]
mod cluster;
#[cfg(any(feature = "cli", feature = "fuzzing"))]
mod convert;
#[cfg(feature = "cli")]
mod verify;

#[cfg(any(feature = "cli", feature = "fuzzing"))]
mod review;

mod inject;

mod backend;

mod compile;

mod spec;

mod format;

pub use egress_policy::{Code, Diagnostic, Diagnostics, Layout, Source};
pub use egress_tiers::Profile;

pub use self::format::manifest::Format;
pub use self::library::{Error, Options, Output, compile, inject};
pub use self::released_paths::{load, plan, render, sidecar};
