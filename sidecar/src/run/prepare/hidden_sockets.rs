//! The sockets that lead round a network namespace: whoever listens there looks up names or runs programs outside it.

use std::path::{Path, PathBuf};
use std::{env, fs};

/// Under `/run` and `/var/run`, and under each user's runtime folder.
const IN_RUNTIME_FOLDERS: &[&str] = &[
    // Containers and virtual machines.
    "buildkit",
    "containerd",
    "containerd-rootless",
    "cri-dockerd.sock",
    "crio",
    "docker",
    "docker.sock",
    "dockershim.sock",
    "incus",
    "k0s",
    "k3s",
    "libvirt",
    "lxd.socket",
    "podman",
    "snap.docker",
    "snapd-snap.socket",
    "snapd.socket",
    // Resolvers. systemd-resolved's folder also holds resolv.conf, so `mounts` deals with it.
    ".nscd_socket",
    "avahi-daemon",
    "nscd",
    "tailscale",
    // These fetch from, print to or play to any host that a client names.
    "cups",
    "gnupg/S.dirmngr",
    "pipewire-0",
    "pipewire-0-manager",
    "pulse",
    // Buses, service managers and terminals.
    "WSL",
    "at-spi",
    "bus",
    "dbus",
    "emacs",
    "hypr",
    "screen",
    "systemd/io.systemd.Manager",
    "systemd/private",
    "wezterm",
    "zellij",
];

const IN_HOME: &[&str] = &[
    ".colima/default/docker.sock",
    ".docker/desktop/docker.sock",
    ".docker/run/docker.sock",
    ".gnupg/S.dirmngr",
    ".rd/docker.sock",
];

const ELSEWHERE: &[&str] = &[
    "/nix/var/nix/daemon-socket",
    "/tmp/.X11-unix",
    "/var/lib/incus/unix.socket",
    "/var/lib/lxd/unix.socket",
    "/var/snap/lxd/common/lxd/unix.socket",
];

/// Each holds the address of such a socket.
const VARIABLES: &[&str] = &[
    "ALACRITTY_SOCKET",
    "BUILDKIT_HOST",
    "CONTAINERD_ADDRESS",
    "CONTAINER_HOST",
    "CONTAINER_RUNTIME_ENDPOINT",
    "DBUS_SESSION_BUS_ADDRESS",
    "DBUS_SYSTEM_BUS_ADDRESS",
    "DOCKER_HOST",
    "I3SOCK",
    "KITTY_LISTEN_ON",
    "NIRI_SOCKET",
    "NVIM",
    "SWAYSOCK",
    "TMUX",
    "VSCODE_IPC_HOOK_CLI",
];

/// A socket of such a name is hidden wherever it is bound or mounted.
const NAMES: &[&str] = &[
    "S.dirmngr",
    "buildkitd.sock",
    "containerd.sock",
    "containerd.sock.ttrpc",
    "crio.sock",
    "docker.raw.sock",
    "docker.sock",
    "podman.sock",
    "system_bus_socket",
];

/// Sockets, and folders of them, which need not exist. To be asked outside, where the kernel lists the host's sockets.
pub fn bypass_sockets() -> Vec<PathBuf> {
    let user = nix::unistd::geteuid();
    let mut runtime: Vec<PathBuf> = vec!["/run".into(), "/var/run".into(), format!("/run/user/{user}").into()];
    runtime.extend(env::var_os("XDG_RUNTIME_DIR").map(PathBuf::from).filter(|folder| folder.is_absolute()));
    if user.is_root() {
        runtime.extend(fs::read_dir("/run/user").into_iter().flatten().flatten().map(|entry| entry.path()));
    }

    let mut paths: Vec<PathBuf> = ELSEWHERE.iter().map(PathBuf::from).collect();
    paths.push(Path::new(&env::var_os("TMUX_TMPDIR").unwrap_or("/tmp".into())).join(format!("tmux-{user}")));
    for folder in runtime {
        paths.extend(IN_RUNTIME_FOLDERS.iter().map(|name| folder.join(name)));
    }
    if let Some(home) = env::home_dir() {
        paths.extend(IN_HOME.iter().map(|name| home.join(name)));
    }
    for address in VARIABLES.iter().filter_map(|name| env::var(name).ok()) {
        paths.extend(paths_in(&address));
    }
    let read = |path| String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned();
    paths.extend(bound(&read("/proc/self/net/unix")));
    paths.extend(mounted(&read("/proc/self/mountinfo")));
    paths
}

/// Reads `unix:///a`, D-Bus's `unix:path=/a,guid=…;…`, tmux's `/a,1,0` and a bare path.
fn paths_in(address: &str) -> Vec<PathBuf> {
    let path = |part: &str| {
        let part = part.strip_prefix("unix:").unwrap_or(part);
        match part.strip_prefix("path=") {
            Some(escaped) => percent_encoding::percent_decode_str(escaped).decode_utf8_lossy().into_owned(),
            None => part.strip_prefix("//").unwrap_or(part).to_owned(),
        }
    };
    address.split([';', ',']).map(path).map(PathBuf::from).filter(|path| path.is_absolute()).collect()
}

fn has_known_name(path: &str) -> bool {
    path.rsplit('/').next().is_some_and(|name| NAMES.contains(&name))
}

/// From the kernel's list of sockets, whose last column is the path.
fn bound(list: &str) -> Vec<PathBuf> {
    let paths = list.lines().filter_map(|line| line.get(line.find(" /")? + 1..));
    paths.filter(|path| has_known_name(path)).map(PathBuf::from).collect()
}

/// From its list of mounts, for a socket that a container was given under another name.
fn mounted(list: &str) -> Vec<PathBuf> {
    let target = |line: &str| match line.split(' ').collect::<Vec<_>>()[..] {
        [_, _, _, source, target, ..] if has_known_name(source) => Some(target.replace("\\040", " ").into()),
        _ => None,
    };
    list.lines().filter_map(target).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn path_is_found_in_each_tools_spelling() {
        for (address, paths) in [
            ("unix:///a/docker.sock", &["/a/docker.sock"][..]),
            ("unix:guid=1,path=/a%20b/bus;unix:abstract=/c;unix:path=/d", &["/a b/bus", "/d"]),
            ("/tmp/tmux-1/default,12,0", &["/tmp/tmux-1/default"]),
            ("tcp://198.51.100.1:2375", &[]),
        ] {
            assert_eq!(paths_in(address), paths.iter().map(PathBuf::from).collect::<Vec<_>>(), "{address}");
        }
    }
}
