//! Real HTTP and HTTPS servers in the world, for real clients.

use super::{Lab, Process, eventually};
use crate::programs::root;

impl Lab {
    /// A lab whose ports 80 and 443 serve `tests/sites.py`, with the certificate `cert.pem` in the lab's folder.
    pub fn with_sites() -> (Self, Process) {
        Self::with_sites_and_echo_on(&[22, 8000])
    }

    pub fn with_sites_and_echo_on(ports: &[u16]) -> (Self, Process) {
        let lab = Self::with_echo_on(ports);
        let sites = Process::spawn(lab.in_world("python").arg(root().join("tests/sites.py")).current_dir(lab.path("")));
        eventually("the sites are up", || lab.world.connect("127.0.0.1:443").is_ok());
        (lab, sites)
    }
}
