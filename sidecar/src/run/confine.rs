//! Takes from the command what a network namespace does not hold in: capabilities, a few system calls, and descriptors.

use std::collections::BTreeMap;
use std::{fs, io};

use caps::{CapSet, CapsHashSet};
use nix::libc;
use seccompiler::{
    BackendError, BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule,
};

use super::sys;

/// On x86-64 each call has a second number with this bit, for programs with 32-bit pointers.
const X32: i64 = 0x4000_0000;
const X32_IOCTL: i64 = X32 | 514;

/// The filter also sets `no_new_privs`, so no program that the command runs gets a capability back.
pub fn apply(kept: &CapsHashSet) -> io::Result<()> {
    close_descriptors_that_lead_out()?;
    seccompiler::apply_filter(&filter().map_err(io::Error::other)?).map_err(io::Error::other)?;
    for capability in caps::runtime::thread_all_supported().difference(kept) {
        caps::drop(None, CapSet::Bounding, *capability).map_err(io::Error::other)?;
    }
    caps::set(None, CapSet::Effective, kept).map_err(io::Error::other)?;
    caps::set(None, CapSet::Permitted, kept).map_err(io::Error::other)
}

/// An inherited network socket can be connected anew, outside. Below an inherited folder, nothing is hidden.
fn close_descriptors_that_lead_out() -> io::Result<()> {
    for entry in fs::read_dir("/proc/self/fd")? {
        let entry = entry?;
        let Some(descriptor @ 3..) = entry.file_name().to_str().and_then(|name| name.parse().ok()) else { continue };
        let is_network = sys::socket_family(descriptor).is_some_and(|family| family != libc::AF_UNIX);
        if is_network || entry.path().is_dir() {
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
    let typing = vec![argument_is(1, libc::TIOCSTI as _)?, argument_is(1, libc::TIOCLINUX as _)?];
    // A virtual machine's sockets to its host belong to no namespace.
    let vsock = vec![argument_is(0, libc::AF_VSOCK as _)?];
    // io_uring opens sockets with no system call to filter.
    let always = Vec::new();

    let mut refused = BTreeMap::new();
    if cfg!(target_arch = "x86_64") {
        refused.insert(X32_IOCTL, typing.clone());
        refused.insert(X32 | libc::SYS_socket, vsock.clone());
        refused.insert(X32 | libc::SYS_io_uring_setup, always.clone());
    }
    refused.extend([(libc::SYS_ioctl, typing), (libc::SYS_socket, vsock), (libc::SYS_io_uring_setup, always)]);
    let refusal = SeccompAction::Errno(libc::EPERM as u32);
    SeccompFilter::new(refused, SeccompAction::Allow, refusal, std::env::consts::ARCH.try_into()?)?.try_into()
}
