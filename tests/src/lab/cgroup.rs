//! Runs one program in a real memory cgroup with a limit, as in a container.

use std::path::{Path, PathBuf};

use super::Lab;

pub struct MemoryCgroup(PathBuf);

impl Lab {
    /// Creates the cgroup. Under cgroup v1 it is a child of the test's own cgroup. Version 2 does not allow that, so
    /// there it is a child of the root.
    pub fn memory_cgroup(&self, limit_mib: u64) -> MemoryCgroup {
        let membership = std::fs::read_to_string("/proc/self/cgroup").unwrap();
        let (parent, limit_file) = match membership.lines().find_map(|line| line.split_once(":memory:/")) {
            Some((_, own)) => (Path::new("/sys/fs/cgroup/memory").join(own), "memory.limit_in_bytes"),
            None => ("/sys/fs/cgroup".into(), "memory.max"),
        };
        let folder = parent.join(format!("egress-test{}", self.path("").file_name().unwrap().display()));
        std::fs::create_dir(&folder).unwrap();
        std::fs::write(folder.join(limit_file), (limit_mib << 20).to_string()).unwrap();
        MemoryCgroup(folder)
    }
}

impl MemoryCgroup {
    /// Returns a command prefix that runs the rest of the command line inside the cgroup.
    pub fn wrapper(&self) -> [&str; 4] {
        ["sh", "-c", r#"echo $$ >"$0/cgroup.procs" && exec "$@""#, self.0.to_str().unwrap()]
    }
}

impl Drop for MemoryCgroup {
    fn drop(&mut self) {
        let _ = std::fs::remove_dir(&self.0);
    }
}
