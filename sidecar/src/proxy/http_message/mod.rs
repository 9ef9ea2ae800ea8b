//! Contains the handling of requests and responses that HTTP/1 and HTTP/2 share.

pub mod body_editor;
pub mod explanation;
pub mod head;
mod inflate;
pub mod refusal;
pub mod request_target;
pub mod secrets;
