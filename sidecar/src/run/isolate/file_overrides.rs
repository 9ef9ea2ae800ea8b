//! Provides replacements for the system files that would not work inside the namespaces.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

const RESOLV_CONF: &str = "/etc/resolv.conf";
const SSH_INCLUDES: &str = "/etc/ssh/ssh_config.d";
/// On Fedora and related distributions, a file in [`SSH_INCLUDES`] includes this one.
const SSH_CIPHERS: &str = "/etc/crypto-policies/back-ends/openssh.config";

pub fn needed() -> Vec<(PathBuf, Vec<u8>)> {
    let resolvers = fs::read_to_string(RESOLV_CONF).ok().and_then(|text| without_interfaces(&text));
    resolvers.map(|text| (RESOLV_CONF.into(), text.into_bytes())).into_iter().chain(ssh_includes()).collect()
}

/// Replaces name servers that are scoped to an interface. Queries to any other address are redirected and answered, but
/// the host's interfaces do not exist in the namespace.
fn without_interfaces(text: &str) -> Option<String> {
    let has_interface = |line: &str| line.trim_start().starts_with("nameserver") && line.contains('%');
    let fixed = |line| if has_interface(line) { "nameserver 127.0.0.1\n" } else { line };
    text.lines().any(has_interface).then(|| text.split_inclusive('\n').map(fixed).collect())
}

/// Returns copies of OpenSSH's included files. OpenSSH rejects one that belongs to neither root nor the user, and
/// inside the user namespace root's files appear to belong to nobody.
fn ssh_includes() -> Vec<(PathBuf, Vec<u8>)> {
    let user = nix::unistd::geteuid().as_raw();
    let has_other_owner =
        |path: &PathBuf| path.metadata().is_ok_and(|file| file.is_file() && ![0, user].contains(&file.uid()));
    let included = fs::read_dir(SSH_INCLUDES).into_iter().flatten().flatten().map(|entry| entry.path());
    let refused = included.chain([SSH_CIPHERS.into()]).filter(has_other_owner);
    refused.filter_map(|path| fs::read(&path).ok().map(|text| (path, text))).collect()
}
