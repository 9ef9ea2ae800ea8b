//! Reports errors and warnings, each with a stable code, a location in an input file and a suggested fix.

mod code;
mod collection;
mod diagnostic;
mod escape;
mod ignore_comments;
mod invalid;
mod render;
mod source;

pub use code::Code;
pub use collection::Diagnostics;
pub use diagnostic::{Diagnostic, Severity};
pub use escape::printable;
pub use invalid::{Invalid, did_you_mean};
pub(crate) use source::Origin;
pub use source::{Located, Location, Source};
