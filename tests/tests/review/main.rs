//! Tests the commands that review policies: `explain`, `diff`, `check`, `learn`, `report`, `schema` and `completions`.

mod check;
mod claims;
mod compiled_input;
mod decrypt_all;
mod diff;
mod diff_missed;
mod diff_model;
mod diff_profiles;
mod diff_requests;
mod diff_stars;
mod diff_time;
mod expiry;
mod explain;
mod explain_advice;
mod explain_folder;
mod gateway_layout;
mod inspection;
mod learn;
mod learn_requests;
mod organisation;
mod report;
mod report_formats;
mod report_rules;
mod schema;
