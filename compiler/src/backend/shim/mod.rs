//! Generates egress controls for a browser, where there is no firewall: an ES module that wraps `fetch` and the other
//! network APIs (the shim), and a Content-Security-Policy.

pub mod csp;
mod data;
mod literal;
pub mod module;
mod view;

pub use view::BrowserView;
