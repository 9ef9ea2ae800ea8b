//! The command's variables: this process's own, without its secrets.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};

use crate::settings::VARIABLE_PREFIX;

/// The settings that may hold a password.
const PRIVATE_SETTINGS: [&str; 4] = ["TOKEN", "UPSTREAM_PROXY", "UPSTREAM_PROXY_AUTH", "DENY_WEBHOOK"];

pub fn for_command() -> BTreeMap<OsString, OsString> {
    let mut variables: BTreeMap<_, _> = std::env::vars_os().collect();
    for setting in PRIVATE_SETTINGS {
        variables.remove(OsStr::new(&format!("{VARIABLE_PREFIX}{setting}")));
    }
    variables
}
