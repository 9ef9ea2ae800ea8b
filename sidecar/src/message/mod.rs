//! Messages as bytes: a client's DNS query, upstream's response, the answer that is kept, and a TLS ClientHello.

mod answer;
pub mod canary;
mod chain;
pub mod hello;
mod query;
#[cfg(test)]
pub mod tests;
pub mod upstream;

pub use answer::Answer;
pub use chain::Chain;
pub use query::{Query, Question, Transport};
