//! What the process finds around it: its privilege, its namespace, its addresses and its limits.

use std::net::IpAddr;
use std::path::Path;

use caps::{CapSet, Capability};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

/// Makes NET_ADMIN effective for this thread. The image grants it as permitted only, so that it also starts without.
pub fn raise_net_admin() -> Result<(), String> {
    caps::raise(None, CapSet::Effective, Capability::CAP_NET_ADMIN).map_err(|_| {
        "the process lacks the NET_ADMIN capability; add it to the container (`--cap-add NET_ADMIN`, or \
         `securityContext.capabilities.add`), and for a non-root user keep `cap_net_admin+p` on the program's file"
            .to_owned()
    })
}

/// Linux shows this setting only in its first network namespace. Without `/proc` there is no telling, which counts as yes.
pub fn may_be_host_namespace() -> bool {
    Path::new("/proc/sys/net/core/netdev_max_backlog").exists() || !Path::new("/proc/sys/net").exists()
}

/// Whether traffic to this address stays in the namespace. When in doubt, it does.
pub fn is_local(address: IpAddr) -> bool {
    let address = address.to_canonical();
    let holds = |interface: nix::ifaddrs::InterfaceAddress| {
        interface.address.as_ref().and_then(crate::dns::server::socket_address).is_some_and(|own| own.ip() == address)
    };
    address.is_loopback()
        || address.is_unspecified()
        || nix::ifaddrs::getifaddrs().map_or(true, |mut all| all.any(holds))
}

/// Raises the limit on open files as far as it goes, and returns it.
pub fn descriptor_limit() -> u64 {
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap_or((1024, 1024));
    setrlimit(Resource::RLIMIT_NOFILE, hard, hard).map_or(soft, |()| hard)
}
