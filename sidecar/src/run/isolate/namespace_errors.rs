//! Explains why creating the namespaces failed, and how to allow user namespaces on this machine.

use std::io;

use egress_policy::printable;
use nix::libc;

use super::user_ids;
use crate::errors::Fatal;

/// Builds the error for one failed step. `step` completes the phrase "cannot ...".
pub fn explain(step: &str, error: &io::Error) -> Fatal {
    let mut message = format!("the command was not run: cannot {step}: {error}");
    if error.kind() == io::ErrorKind::PermissionDenied || error.raw_os_error() == Some(libc::ENOSPC) {
        message = format!("{message}\n{}", fix(error));
    }
    Fatal::CannotEnforce(message)
}

/// Builds the error for a failure to map user ids into the command's namespace.
pub fn explain_mapping(error: &io::Error) -> Fatal {
    const STEP: &str = "map the user into its namespace";
    if error.kind() != io::ErrorKind::PermissionDenied || !user_ids::is_root_without_setfcap() {
        return explain(STEP, error);
    }
    Fatal::CannotEnforce(format!(
        "the command was not run: cannot {STEP}: {error}\n\
         Root needs the capability CAP_SETFCAP for this. Run as any other user, who needs none, or add it. For Docker:\n  \
         --cap-add SETFCAP\n\
         In Kubernetes, add SETFCAP to the container's `securityContext.capabilities.add`."
    ))
}

fn is_set(setting: &str, value: &str) -> bool {
    std::fs::read_to_string(format!("/proc/sys/{setting}")).is_ok_and(|text| text.trim() == value)
}

fn fix(error: &io::Error) -> String {
    if error.raw_os_error() == Some(libc::ENOSPC) {
        return "This machine's limit on user namespaces is zero or has been reached. Raise the limits:\n  \
                sudo sysctl user.max_user_namespaces=16384 user.max_net_namespaces=16384 user.max_mnt_namespaces=16384"
            .to_owned();
    }
    if is_set("kernel/unprivileged_userns_clone", "0") {
        return "This machine allows only root to create user namespaces. Allow them for all users:\n  sudo sysctl kernel.unprivileged_userns_clone=1"
            .to_owned();
    }
    if is_set("kernel/apparmor_restrict_unprivileged_userns", "1") {
        let program = std::env::current_exe().unwrap_or_else(|_| "/usr/local/bin/egress-sidecar".into());
        return format!(
            "AppArmor restricts user namespaces here. To allow them for this program, put this in /etc/apparmor.d/egress-sidecar:\n  \
             abi <abi/4.0>,\n  \
             profile egress-sidecar \"{}\" flags=(unconfined) {{ userns, }}\n\
             and load it:\n  sudo apparmor_parser -r /etc/apparmor.d/egress-sidecar\n\
             Or allow them for every program, as on a CI runner:\n  sudo sysctl kernel.apparmor_restrict_unprivileged_userns=0",
            printable(&program.to_string_lossy())
        );
    }
    "User namespaces are forbidden here, as in a chroot or by a container's default profiles. For Docker, add:\n  \
     --security-opt seccomp=unconfined --security-opt apparmor=unconfined\n\
     On Ubuntu 24.04, also:\n  sudo sysctl kernel.apparmor_restrict_unprivileged_userns=0"
        .to_owned()
}
