//! What happens to a request and to its response, in either version of HTTP.

pub mod editor;
pub mod head;
mod inflate;
pub mod refusal;
pub mod secrets;
pub mod target;
