//! Reads the container's memory limit from its cgroup.

use std::path::{Path, PathBuf};

/// cgroup v1 represents "no limit" as a very large number, so any value from this one up means that there is none.
const NO_LIMIT: u64 = 1 << 50;

/// Returns the limit in bytes, or `None` if the process's own cgroup has no limit or does not show it.
pub fn memory_limit() -> Option<u64> {
    let membership = std::fs::read_to_string("/proc/self/cgroup").ok()?;
    let text = limit_files(&membership).iter().find_map(|file| std::fs::read_to_string(file).ok())?;
    text.trim().parse().ok().filter(|bytes| *bytes < NO_LIMIT)
}

/// Returns the files that may contain the limit. A container runtime mounts either the whole hierarchy or only the
/// container's own cgroup.
fn limit_files(membership: &str) -> Vec<PathBuf> {
    let path_of = |is_wanted: fn(&str) -> bool| {
        let mut lines = membership.lines().filter_map(|line| line.split_once(':')?.1.split_once(':'));
        lines.find(|(controllers, _)| is_wanted(controllers)).map(|(_, path)| path.trim_start_matches('/'))
    };
    let (mount, path, file) = match path_of(|controllers| controllers.split(',').any(|name| name == "memory")) {
        Some(path) => ("/sys/fs/cgroup/memory", path, "memory.limit_in_bytes"),
        None => ("/sys/fs/cgroup", path_of(str::is_empty).unwrap_or_default(), "memory.max"),
    };
    [path, ""].map(|path| Path::new(mount).join(path).join(file)).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn limit_is_looked_for_under_either_version_of_cgroups() {
        assert_eq!(
            limit_files("5:cpu,cpuacct:/a\n4:memory:/pods/b\n0::/c\n"),
            ["/sys/fs/cgroup/memory/pods/b/memory.limit_in_bytes", "/sys/fs/cgroup/memory/memory.limit_in_bytes"]
                .map(PathBuf::from)
        );
        assert_eq!(
            limit_files("0::/pods/b\n"),
            ["/sys/fs/cgroup/pods/b/memory.max", "/sys/fs/cgroup/memory.max"].map(PathBuf::from)
        );
    }
}
