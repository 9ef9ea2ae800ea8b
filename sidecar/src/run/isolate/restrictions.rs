//! Takes from the command what a network namespace does not hold in: capabilities, a few system calls, and descriptors.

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

/// On x86-64 each call has a second number with this bit, for programs with 32-bit pointers.
const X32: i64 = 0x4000_0000;
const X32_IOCTL: i64 = X32 | 514;

/// The filter also sets `no_new_privs`, so no program that the command runs gets a capability back.
pub fn apply(kept: &CapsHashSet) -> io::Result<()> {
    close_bypassing_descriptors()?;
    seccompiler::apply_filter(&filter().map_err(io::Error::other)?).map_err(io::Error::other)?;
    for capability in caps::runtime::thread_all_supported().difference(kept) {
        caps::drop(None, CapSet::Bounding, *capability).map_err(io::Error::other)?;
    }
    caps::set(None, CapSet::Effective, kept).map_err(io::Error::other)?;
    caps::set(None, CapSet::Permitted, kept).map_err(io::Error::other)
}

/// An inherited network socket can be connected anew, outside. Below an inherited folder, nothing is hidden.
fn can_bypass_namespace(descriptor: RawFd) -> bool {
    let is_network = sys::socket_family(descriptor).is_some_and(|family| family != libc::AF_UNIX);
    is_network || Path::new(&format!("/proc/self/fd/{descriptor}")).is_dir()
}

/// These three cannot be closed, as the others are.
pub fn check_standard_streams() -> Result<(), Fatal> {
    for (descriptor, stream) in [(0, "input"), (1, "output"), (2, "error")] {
        if can_bypass_namespace(descriptor) {
            return Err(Fatal::BadInput(format!(
                "standard {stream} is a network socket or a folder, by which the command could get round the policy; \
                 put a pipe between, with `cat`"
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
    // These type into the terminal, where the user's shell would read it afterwards.
    let terminal_injection = vec![argument_is(1, libc::TIOCSTI as _)?, argument_is(1, libc::TIOCLINUX as _)?];
    // A virtual machine's sockets to its host belong to no namespace.
    let vsock = vec![argument_is(0, libc::AF_VSOCK as _)?];
    // io_uring opens sockets with no system call to filter.
    let always = Vec::new();
    // With a third argument, the kernel starts a helper outside to make the key. One such helper looks up any name.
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
    let refusal = SeccompAction::Errno(libc::EPERM as u32);
    SeccompFilter::new(refused, SeccompAction::Allow, refusal, std::env::consts::ARCH.try_into()?)?.try_into()
}
