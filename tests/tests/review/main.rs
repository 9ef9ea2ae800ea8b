//! Tests the commands that review policies: `explain`, `diff`, `check`, `learn`, `schema` and `completions`.

mod check;
mod decrypt_all;
mod diff;
mod diff_model;
mod diff_stars;
mod explain;
mod gateway_layout;
mod inspection;
mod learn;
mod organisation;
mod schema;
