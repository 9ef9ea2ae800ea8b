//! The system's files that would not work inside the namespaces as they are, and what the command sees in their place.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

const RESOLV_CONF: &str = "/etc/resolv.conf";
const SSH_INCLUDES: &str = "/etc/ssh/ssh_config.d";
/// Fedora and its kin include this from there.
const SSH_CIPHERS: &str = "/etc/crypto-policies/back-ends/openssh.config";

pub fn needed() -> Vec<(PathBuf, Vec<u8>)> {
    let resolvers = fs::read_to_string(RESOLV_CONF).ok().and_then(|text| without_interfaces(&text));
    resolvers.map(|text| (RESOLV_CONF.into(), text.into_bytes())).into_iter().chain(ssh_includes()).collect()
}

/// A resolver at any address is answered, but not one behind an interface that only the host has.
fn without_interfaces(text: &str) -> Option<String> {
    let has_interface = |line: &str| line.trim_start().starts_with("nameserver") && line.contains('%');
    let fixed = |line| if has_interface(line) { "nameserver 127.0.0.1\n" } else { line };
    text.lines().any(has_interface).then(|| text.split_inclusive('\n').map(fixed).collect())
}

/// OpenSSH refuses an included file that is neither root's nor the user's, and inside, root's files are nobody's.
fn ssh_includes() -> Vec<(PathBuf, Vec<u8>)> {
    let user = nix::unistd::geteuid().as_raw();
    let has_other_owner =
        |path: &PathBuf| path.metadata().is_ok_and(|file| file.is_file() && ![0, user].contains(&file.uid()));
    let included = fs::read_dir(SSH_INCLUDES).into_iter().flatten().flatten().map(|entry| entry.path());
    let refused = included.chain([SSH_CIPHERS.into()]).filter(has_other_owner);
    refused.filter_map(|path| fs::read(&path).ok().map(|text| (path, text))).collect()
}
