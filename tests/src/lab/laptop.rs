//! Sets up the lab's pod as a user's own machine, for the tests of `egress-sidecar run`.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use super::Lab;
use crate::programs::{Run, built, tool};

/// The user and group id of the unprivileged user `dev`.
pub const USER: u32 = 4242;

/// Prepares the mount namespace that each script gets. There `/run` is empty and `/etc` is an overlay, so no socket or
/// file of the real machine is touched. The project's programs are mounted where any user can run them.
const MACHINE_SETUP: &str = r#"
resolvers=$(cat /etc/resolv.conf)
mount -t tmpfs -o mode=755 tmpfs /run
mkdir /run/etc /run/etc.work /run/bin
mount -t overlay -o lowerdir=/etc,upperdir=/run/etc,workdir=/run/etc.work overlay /etc
rm -f /etc/resolv.conf
echo "$resolvers" > /etc/resolv.conf
echo "dev:x:$USER_ID:$USER_ID::$HOME:/bin/bash" >> /etc/passwd
for program in egress-sidecar egress-compile; do
  touch /run/bin/$program
  mount --bind "$BUILT/$program" /run/bin/$program
done
"#;

/// Runs shell scripts in the lab's pod, each with its own mounts and host name.
pub struct Laptop<'a> {
    lab: &'a Lab,
    setup: String,
    is_root: bool,
}

impl Lab {
    /// Returns a machine whose scripts run as an unprivileged user, in the lab's folder.
    pub fn laptop(&self) -> Laptop<'_> {
        std::fs::set_permissions(self.path(""), PermissionsExt::from_mode(0o777)).unwrap();
        Laptop { lab: self, setup: String::new(), is_root: false }
    }
}

impl Laptop<'_> {
    /// Makes root run these shell lines before each script.
    pub fn with_setup(self, setup: &str) -> Self {
        Self { setup: setup.to_owned(), ..self }
    }

    pub fn as_root(self) -> Self {
        Self { is_root: true, ..self }
    }

    /// Returns the command for a script. Its process becomes the script's shell, which stops at the first failure.
    pub fn command(&self, script: &str) -> Command {
        let user = if self.is_root { "" } else { "setpriv --reuid $USER_ID --regid $USER_ID --clear-groups" };
        let mut command = self.lab.pod.command(tool("unshare"));
        command
            .arg("--uts")
            .arg(tool("bash"))
            .args(["-ec", &format!("{MACHINE_SETUP}\n{}\nexec {user} bash -ec \"$0\"", self.setup), script])
            .env("PATH", "/run/bin:/usr/local/bin:/usr/bin:/bin:/usr/sbin:/sbin")
            .env("USER_ID", USER.to_string())
            .env("BUILT", built("egress-sidecar").parent().unwrap())
            .current_dir(self.lab.path(""));
        command
    }

    pub fn shell(&self, script: &str) -> Run {
        Run::of(&mut self.command(script), "")
    }

    /// Runs a script under `egress-sidecar run`. A shell parses the flags, so they may contain quotes.
    pub fn run(&self, flags: &str, script: &str) -> Run {
        Run::of(&mut self.run_command(flags, script), "")
    }

    pub fn run_command(&self, flags: &str, script: &str) -> Command {
        let mut command = self.command(&format!(r#"exec egress-sidecar run {flags} -- bash -ec "$SCRIPT""#));
        command.env("SCRIPT", script);
        command
    }
}
