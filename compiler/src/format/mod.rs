//! Reads and writes the text formats that the compiler uses: JSON, YAML and CEL. It knows nothing of egress rules.

pub(crate) mod cel;
pub(crate) mod compose_yaml;
pub(crate) mod input;
pub(crate) mod json;
pub(crate) mod key_order;
pub(crate) mod manifest;
pub(crate) mod out_dir;
pub(crate) mod policy_file;
pub(crate) mod stream;
pub mod yaml;
mod yaml11;
