//! Parses and encodes the messages of network protocols: DNS, the TLS ClientHello, and the start gate's requests.
//!
//! This module does no I/O and reads no clock.

pub mod announcement;
pub mod canary_discovery;
pub mod client_hello;
mod cname_chain;
mod dns_answer;
mod dns_query;
#[cfg(test)]
pub mod dns_tests;
pub mod upstream_query;

pub use cname_chain::CnameChain;
pub use dns_answer::Answer;
pub use dns_query::{Query, Question, Transport};
