//! Starts real HTTP, HTTPS and SSH servers in the world, for tests with real clients.

use std::os::unix::fs::PermissionsExt;

use super::{Lab, Process, eventually};
use crate::programs::{Run, root, tool};

impl Lab {
    /// Returns a lab in which `tests/sites.py` serves ports 80 and 443. Its certificate is `cert.pem` in the lab's
    /// folder.
    pub fn with_sites() -> (Self, Process) {
        Self::with_sites_and_echo_on(&[22, 8000])
    }

    pub fn with_sites_and_echo_on(ports: &[u16]) -> (Self, Process) {
        let lab = Self::with_echo_on(ports);
        let sites = Process::spawn(lab.in_world("python").arg(root().join("tests/sites.py")).current_dir(lab.path("")));
        eventually("the sites are up", || lab.world.connect("127.0.0.1:443").is_ok());
        (lab, sites)
    }

    /// Creates a root CA in `root.pem`, and has it issue `cert.pem` and `key.pem` for these space-separated domain
    /// names.
    pub fn issue_certificate(&self, names: &str) {
        let new = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 60";
        let names = names.replace(' ', ",DNS:");
        let script = format!(
            "{new} -subj /CN=root -addext keyUsage=critical,keyCertSign -keyout root.key -out root.pem
             {new} -subj /CN=site -addext basicConstraints=CA:FALSE -addext subjectAltName=DNS:{names} \
               -CA root.pem -CAkey root.key -keyout key.pem -out cert.pem"
        );
        Run::of(self.in_world("sh").args(["-ec", &script]).current_dir(self.path("")), "").success();
    }

    /// Starts Dropbear on port 22. Its only user has the lab's folder as home, and logs in with the key file `id`.
    pub fn ssh_server(&self) -> Process {
        let home = self.path("").display().to_string();
        self.run_in_world(&format!("dropbearkey -t ed25519 -f {home}/host_key"));
        Run::of(self.in_world("ssh-keygen").args(["-q", "-t", "ed25519", "-N", "", "-f"]).arg(self.path("id")), "")
            .success();
        self.write(".ssh/authorized_keys", &std::fs::read_to_string(self.path("id.pub")).unwrap());
        std::fs::set_permissions(self.path(""), PermissionsExt::from_mode(0o755)).unwrap();
        self.write("passwd", &format!("git:*:0:0::{home}:/bin/sh\n"));
        // The mount affects only the command's own mount namespace.
        let script = r#"mount --bind passwd /etc/passwd && exec "$0" -F -s -r host_key -P pid -p 0.0.0.0:22"#;
        let server = Process::spawn(self.in_world("sh").args(["-c", script]).arg(tool("dropbear")).current_dir(home));
        eventually("SSH is up", || self.world.connect("127.0.0.1:22").is_ok());
        server
    }
}
