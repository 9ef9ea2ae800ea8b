//! Turns the bytes of a file into a tree of JSON or YAML values that records where each was written.

mod decode;
pub mod document;
mod json_comments;
mod yaml11_compat;

pub use decode::MAX_BYTES;
pub use document::{Node, Value};
