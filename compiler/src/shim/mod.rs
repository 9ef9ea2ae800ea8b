//! For a browser, which has no socket to filter: an ES module that wraps `fetch`, and a Content-Security-Policy.

pub mod csp;
mod data;
mod literal;
pub mod module;
mod view;

pub use view::View;
