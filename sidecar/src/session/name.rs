//! Names a session, gives the address of its socket, and lists the sockets that look like sessions.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::str::FromStr;
use std::{fmt, fs, io};

use nix::unistd::geteuid;

/// The address of a Unix socket has room for 107 bytes, including the prefix.
const MAX_NAME_BYTES: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SessionName(String);

impl SessionName {
    /// Returns the name that this process's run has without `--session`.
    pub fn of_this_process() -> Self {
        Self(format!("run-{}", std::process::id()))
    }

    /// Returns the address of the session's socket. The leading zero byte makes it abstract.
    pub fn address(&self) -> PathBuf {
        format!("\0{}{}", prefix(), self.0).into()
    }

    /// Returns the names that are bound for this user. Anyone can bind one, so only the handshake shows which are runs.
    pub fn bound() -> io::Result<BTreeSet<Self>> {
        let list = fs::read("/proc/self/net/unix")?;
        Ok(names_in(&String::from_utf8_lossy(&list), &prefix()))
    }
}

fn prefix() -> String {
    format!("egress-sidecar/{}/", geteuid())
}

/// The last column of `/proc/net/unix` is the socket's address, with `@` for a zero byte.
fn names_in(list: &str, prefix: &str) -> BTreeSet<SessionName> {
    let name = |line: &str| line.split_once(" @")?.1.strip_prefix(prefix)?.parse().ok();
    list.lines().filter_map(name).collect()
}

impl FromStr for SessionName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_valid = text.len() <= MAX_NAME_BYTES
            && text.starts_with(|first: char| first.is_ascii_alphanumeric())
            && text.chars().all(|c| c.is_ascii_alphanumeric() || ['.', '_', '-'].contains(&c));
        if !is_valid {
            return Err(format!(
                "use at most {MAX_NAME_BYTES} letters, digits, `.`, `_` and `-`, and start with a letter or a digit"
            ));
        }
        Ok(Self(text.to_owned()))
    }
}

impl fmt::Display for SessionName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_valid_names_under_the_users_prefix_are_listed_and_each_once() {
        let addresses = ["@e/7/work", "@e/7/work", "@e/70/other", "/e/7/file", "@e/7/a\x1b[2J", "@e/7/", "@e/7/run-1"];
        let list = addresses.map(|address| format!("0: 00000002 00000000 00010000 0001 01 99 {address}\n")).concat();
        let names: Vec<String> = names_in(&list, "e/7/").iter().map(ToString::to_string).collect();
        assert_eq!(names, ["run-1", "work"]);
    }
}
