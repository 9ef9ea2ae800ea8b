//! What happens to a request and to its response, in either version of HTTP.

pub mod body_editor;
pub mod head;
mod inflate;
pub mod refusal;
pub mod request_target;
pub mod secrets;
