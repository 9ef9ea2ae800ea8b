//! The DNS proxy: query → decide → resolve → lease → answer.

mod answer;
mod query;
pub mod resolv_conf;
mod resolver;
pub mod server;
mod upstream;

pub use answer::Answer;
pub use query::{Query, Question};
pub use resolver::{Resolver, commit_leases};
pub use upstream::Upstream;
