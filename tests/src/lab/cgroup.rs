//! A real memory cgroup with a limit, as a container has, for one program.

use std::path::{Path, PathBuf};

use super::Lab;

pub struct MemoryCgroup(PathBuf);

impl Lab {
    /// Under cgroup v1 it is below the test's own cgroup. Under v2, which allows none there, it is below the root.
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
    /// The start of a command line that runs the rest of it inside.
    pub fn wrapper(&self) -> [&str; 4] {
        ["sh", "-c", r#"echo $$ >"$0/cgroup.procs" && exec "$@""#, self.0.to_str().unwrap()]
    }
}

impl Drop for MemoryCgroup {
    fn drop(&mut self) {
        let _ = std::fs::remove_dir(&self.0);
    }
}
