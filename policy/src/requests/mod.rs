//! Describes HTTP requests, and matches them by method and path.

pub(crate) mod interpretations;
mod path_pattern;
mod request;
mod request_match;

pub(crate) use interpretations::Interpretation;
pub use path_pattern::PathPattern;
pub use request::Request;
pub use request_match::RequestMatch;
