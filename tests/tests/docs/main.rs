//! These tests keep the documentation correct: its links, the output that it shows, and its generated pages.

mod links;
mod transcripts;
