//! Summarises audit logs, in a fixed amount of memory.
//!
//! A [`Collector`] counts the lines into a `Summary`, which is also the JSON output. `layout` turns the summary
//! into tables, which `text`, `markdown` and `html` print.

mod bounded_table;
mod chart;
mod collector;
pub mod html;
mod layout;
pub mod markdown;
mod overview;
mod rows;
mod rule_findings;
mod rule_use;
mod since;
mod summary;
mod table;
pub mod text;
mod timeline;
mod units;

pub use collector::Collector;
pub use since::Since;
