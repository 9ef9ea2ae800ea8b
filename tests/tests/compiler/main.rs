//! The compiler, run as its users run it.

mod command_line;
mod formats;
mod laws;
mod limits;
mod lints;
mod objects;
mod out_dir;
mod platforms;
mod profiles;
mod ranges;
mod snapshots;
mod stored;
