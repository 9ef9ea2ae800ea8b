//! Lists the Unix sockets to hide from the command. Their servers resolve names or run programs outside the network
//! namespace, which would bypass the policy.

use std::path::{Path, PathBuf};
use std::{env, fs};

/// These paths are relative to `/run`, `/var/run` and each user's runtime folder.
const IN_RUNTIME_FOLDERS: &[&str] = &[
    // These servers run containers and virtual machines.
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
    // These servers resolve names. systemd-resolved is handled in `mounts`, because its folder also contains
    // resolv.conf.
    ".nscd_socket",
    "avahi-daemon",
    "nscd",
    "tailscale",
    // These servers fetch from, print to or stream audio to any host that a client names.
    "cups",
    "gnupg/S.dirmngr",
    "pipewire-0",
    "pipewire-0-manager",
    "pulse",
    // These are message buses, service managers and terminals, which can all start programs.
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

/// Each of these environment variables contains the address of such a socket.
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

/// A socket with one of these file names is hidden wherever it is bound or mounted.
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

/// Returns the sockets and folders to hide, which need not exist. This must be called outside the namespaces, where the
/// kernel lists the host's sockets.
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

/// Extracts the paths from `unix:///a`, D-Bus's `unix:path=/a,guid=…;…`, tmux's `/a,1,0`, or a plain path.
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

/// Finds well-known sockets in `/proc/net/unix`, whose last column is the path.
fn bound(list: &str) -> Vec<PathBuf> {
    let paths = list.lines().filter_map(|line| line.get(line.find(" /")? + 1..));
    paths.filter(|path| has_known_name(path)).map(PathBuf::from).collect()
}

/// Finds well-known sockets in `/proc/self/mountinfo`, in case a container has one mounted under another name.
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
