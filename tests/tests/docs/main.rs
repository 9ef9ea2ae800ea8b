//! These tests keep the documentation correct: its links, the command output that it shows, and its generated pages.
//!
//! With `UPDATE_DOCS=1`, they rewrite stale output and stale generated sections instead of failing.

mod generated;
mod help;
mod links;
mod page;
mod transcripts;
