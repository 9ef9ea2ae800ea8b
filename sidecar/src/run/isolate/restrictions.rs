//! Closes the ways out that a network namespace leaves open: capabilities, a few system calls, and inherited file
//! descriptors.

use std::collections::BTreeMap;
use std::os::fd::RawFd;
use std::path::Path;
use std::{fs, io};

use caps::{CapSet, CapsHashSet};
use nix::libc;
use seccompiler::{
    BackendError, BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule,
};

use crate::errors::Fatal;
use crate::run::sys;

/// On x86-64, each system call has a second number with this bit set, for the x32 ABI.
const X32: i64 = 0x4000_0000;
const X32_IOCTL: i64 = X32 | 514;
/// This call has the same number on every architecture, and the `libc` crate lacks it.
const OPEN_TREE_ATTR: i64 = 467;

/// Restricts this process, and keeps only the capabilities in `kept`. The seccomp filter also sets `no_new_privs`, so
/// no program that the command runs can regain a capability.
pub fn apply(kept: &CapsHashSet) -> io::Result<()> {
    close_bypassing_descriptors()?;
    seccompiler::apply_filter(&filter().map_err(io::Error::other)?).map_err(io::Error::other)?;
    for capability in caps::runtime::thread_all_supported().difference(kept) {
        caps::drop(None, CapSet::Bounding, *capability).map_err(io::Error::other)?;
    }
    caps::set(None, CapSet::Effective, kept).map_err(io::Error::other)?;
    caps::set(None, CapSet::Permitted, kept).map_err(io::Error::other)
}

/// Keeps the command from making a nested mount namespace that lacks this one's mounts. From there it could rename or
/// remove a protected path, because the kernel refuses that only for the mount points of the caller's own namespace.
///
/// These calls can replace a namespace's root. They fail as on a kernel that lacks them, so programs fall back to
/// `mount`.
pub fn keep_mounts() -> io::Result<()> {
    let calls = [libc::SYS_pivot_root, libc::SYS_open_tree, OPEN_TREE_ATTR, libc::SYS_fsmount, libc::SYS_move_mount];
    let x32 = calls.map(|call| X32 | call).into_iter().filter(|_| cfg!(target_arch = "x86_64"));
    let refused = calls.into_iter().chain(x32).map(|call| (call, Vec::new())).collect();
    seccompiler::apply_filter(&refusing(refused, libc::ENOSYS).map_err(io::Error::other)?).map_err(io::Error::other)
}

/// An inherited network socket can be reconnected in the host's network. An inherited folder gives access to the paths
/// that are hidden below it.
fn can_bypass_namespace(descriptor: RawFd) -> bool {
    let is_network = sys::socket_family(descriptor).is_some_and(|family| family != libc::AF_UNIX);
    is_network || Path::new(&format!("/proc/self/fd/{descriptor}")).is_dir()
}

/// Refuses standard streams that could bypass the namespace. Unlike other file descriptors, they cannot simply be
/// closed.
pub fn check_standard_streams() -> Result<(), Fatal> {
    for (descriptor, stream) in [(0, "input"), (1, "output"), (2, "error")] {
        if can_bypass_namespace(descriptor) {
            return Err(Fatal::BadInput(format!(
                "standard {stream} is a network socket or a folder, which the command could use to bypass the policy; \
                 connect it through a pipe instead, for example with `cat`"
            )));
        }
    }
    Ok(())
}

fn close_bypassing_descriptors() -> io::Result<()> {
    for entry in fs::read_dir("/proc/self/fd")? {
        let entry = entry?;
        let Some(descriptor @ 3..) = entry.file_name().to_str().and_then(|name| name.parse().ok()) else { continue };
        if can_bypass_namespace(descriptor) {
            sys::close_on_exec(descriptor)?;
        }
    }
    Ok(())
}

fn filter() -> Result<BpfProgram, BackendError> {
    let argument_is = |index, value| {
        SeccompRule::new(vec![SeccompCondition::new(index, SeccompCmpArgLen::Dword, SeccompCmpOp::Eq, value)?])
    };
    // These ioctls inject input into the terminal, which the user's shell would read and execute later.
    let terminal_injection = vec![argument_is(1, libc::TIOCSTI as _)?, argument_is(1, libc::TIOCLINUX as _)?];
    // The sockets between a virtual machine and its host are not confined by any network namespace.
    let vsock = vec![argument_is(0, libc::AF_VSOCK as _)?];
    // io_uring can open sockets without a system call that seccomp could filter.
    let always = Vec::new();
    // With a third argument, `request_key` makes the kernel run a helper outside the namespace. One such helper
    // resolves any domain name.
    let with_upcall =
        vec![SeccompRule::new(vec![SeccompCondition::new(2, SeccompCmpArgLen::Qword, SeccompCmpOp::Ne, 0)?])?];

    let mut refused = BTreeMap::from([
        (libc::SYS_ioctl, terminal_injection.clone()),
        (libc::SYS_socket, vsock),
        (libc::SYS_io_uring_setup, always),
        (libc::SYS_request_key, with_upcall),
    ]);
    if cfg!(target_arch = "x86_64") {
        refused.extend(refused.clone().into_iter().map(|(call, rules)| (X32 | call, rules)));
        refused.insert(X32_IOCTL, terminal_injection);
    }
    refusing(refused, libc::EPERM)
}

fn refusing(refused: BTreeMap<i64, Vec<SeccompRule>>, errno: libc::c_int) -> Result<BpfProgram, BackendError> {
    let refusal = SeccompAction::Errno(errno as u32);
    SeccompFilter::new(refused, SeccompAction::Allow, refusal, std::env::consts::ARCH.try_into()?)?.try_into()
}
