//! Messages as bytes: a client's DNS query, upstream's response, the answer that is kept, and a TLS ClientHello.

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
