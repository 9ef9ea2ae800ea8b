//! Maps user ids into the command's user namespace. The command runs as the same user, and root keeps its access to
//! files.

use std::{fs, io};

use caps::{CapSet, Capability, CapsHashSet};
use nix::unistd::{Pid, getegid, geteuid};

/// Package managers and servers need these capabilities of root. None of them gives control of the network, the mounts
/// or another process's memory.
const KEPT_CAPABILITIES: [Capability; 11] = [
    Capability::CAP_AUDIT_WRITE,
    Capability::CAP_CHOWN,
    Capability::CAP_DAC_OVERRIDE,
    Capability::CAP_FOWNER,
    Capability::CAP_FSETID,
    Capability::CAP_KILL,
    Capability::CAP_NET_BIND_SERVICE,
    Capability::CAP_SETFCAP,
    Capability::CAP_SETGID,
    Capability::CAP_SETUID,
    Capability::CAP_SYS_CHROOT,
];

fn effective_capabilities() -> CapsHashSet {
    caps::read(None, CapSet::Effective).unwrap_or_default()
}

/// This must be called outside the namespaces, because a process has every capability in a new user namespace.
pub fn capabilities_to_keep() -> CapsHashSet {
    effective_capabilities().into_iter().filter(|capability| KEPT_CAPABILITIES.contains(capability)).collect()
}

/// Since Linux 5.12, mapping root's id into a user namespace requires CAP_SETFCAP.
pub fn is_root_without_setfcap() -> bool {
    geteuid().is_root() && !effective_capabilities().contains(&Capability::CAP_SETFCAP)
}

/// Maps ids to themselves in the child's user namespace. It maps all ids if this process has the privilege, and
/// otherwise only its own.
pub fn map(child: Pid) -> io::Result<()> {
    let write = |file: &str, text: &str| fs::write(format!("/proc/{child}/{file}"), text);
    if effective_capabilities().is_superset(&[Capability::CAP_SETUID, Capability::CAP_SETGID].into()) {
        match write("uid_map", &identity_map(&fs::read_to_string("/proc/self/uid_map")?)) {
            Ok(()) => return write("gid_map", &identity_map(&fs::read_to_string("/proc/self/gid_map")?)),
            // Without CAP_SETFCAP, root's id cannot be mapped. Any other user can fall back to mapping only its own id.
            Err(error)
                if error.kind() == io::ErrorKind::PermissionDenied
                    && !effective_capabilities().contains(&Capability::CAP_SETFCAP) => {}
            Err(error) => return Err(error),
        }
    }
    write("setgroups", "deny")?;
    write("uid_map", &format!("{0} {0} 1", geteuid()))?;
    write("gid_map", &format!("{0} {0} 1", getegid()))
}

/// Returns the map that gives a child namespace every id of this namespace under the same number.
fn identity_map(own_map: &str) -> String {
    let range = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [first, _outside, count] => Some(format!("{first} {first} {count}\n")),
        _ => None,
    };
    own_map.lines().filter_map(range).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn ids_of_a_rootless_container_keep_their_numbers() {
        assert_eq!(super::identity_map("    0   1000    1\n    1 100000 65536\n"), "0 0 1\n1 1 65536\n");
    }
}
