//! Reads the mounts of this process's namespace, and finds all the paths at which a file or folder is visible.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

struct Mount {
    /// This identifies the file system.
    device: Vec<u8>,
    /// The file or folder that is mounted, as a path within its file system.
    root: PathBuf,
    point: PathBuf,
}

pub struct MountTable(Vec<Mount>);

impl MountTable {
    pub fn read() -> io::Result<Self> {
        Ok(Self::parse(&fs::read("/proc/self/mountinfo")?))
    }

    fn parse(list: &[u8]) -> Self {
        let mount = |line: &[u8]| match line.split(|byte| *byte == b' ').collect::<Vec<_>>()[..] {
            [_, _, device, root, point, ..] => {
                Some(Mount { device: device.to_vec(), root: unescape(root), point: unescape(point) })
            }
            _ => None,
        };
        Self(list.split(|byte| *byte == b'\n').filter_map(mount).collect())
    }

    /// Returns the mount points at and below a path, including those that a later mount covers.
    pub fn points_below<'a>(&'a self, path: &'a Path) -> impl Iterator<Item = &'a Path> {
        self.0.iter().map(|mount| mount.point.as_path()).filter(move |point| point.starts_with(path))
    }

    /// Returns a path, and every other path at which a bind mount shows it or something below it.
    pub fn views_of(&self, path: &Path) -> BTreeSet<PathBuf> {
        let identity = |path: &Path| path.symlink_metadata().ok().map(|file| (file.dev(), file.ino()));
        // The table does not say which mounts are covered, so each candidate is compared with the original.
        let is_same = |(own, other): &(PathBuf, PathBuf)| identity(own).is_some_and(|own| Some(own) == identity(other));
        let others = self.candidates(path).into_iter().filter(is_same).map(|(_, other)| other);
        others.filter(|other| !other.starts_with(path)).chain([path.to_owned()]).collect()
    }

    /// Returns pairs of a path at or below `path`, and a path that the table maps to the same place.
    fn candidates(&self, path: &Path) -> Vec<(PathBuf, PathBuf)> {
        let mut pairs = Vec::new();
        for mount in &self.0 {
            let (own, in_file_system) = match path.strip_prefix(&mount.point) {
                Ok(rest) => (path, joined(&mount.root, rest)),
                Err(_) if mount.point.starts_with(path) => (mount.point.as_path(), mount.root.clone()),
                Err(_) => continue,
            };
            for other in self.0.iter().filter(|other| other.device == mount.device) {
                if let Ok(rest) = in_file_system.strip_prefix(&other.root) {
                    pairs.push((own.to_owned(), joined(&other.point, rest)));
                } else if let Ok(rest) = other.root.strip_prefix(&in_file_system) {
                    pairs.push((joined(own, rest), other.point.clone()));
                }
            }
        }
        pairs
    }
}

/// Unlike `join`, this adds no final slash if `rest` is empty. A file's path must not have one.
fn joined(start: &Path, rest: &Path) -> PathBuf {
    start.components().chain(rest.components()).collect()
}

/// The kernel writes a space, a tab, a line break and a backslash as `\` and three octal digits.
fn unescape(field: &[u8]) -> PathBuf {
    let mut parts = field.split(|byte| *byte == b'\\');
    let mut bytes = parts.next().unwrap_or_default().to_vec();
    for part in parts {
        let (digits, rest) = part.split_at_checked(3).unwrap_or((&[], part));
        bytes.extend(str::from_utf8(digits).ok().and_then(|digits| u8::from_str_radix(digits, 8).ok()));
        bytes.extend(rest);
    }
    OsString::from_vec(bytes).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bind_mounts_of_a_parent_a_part_and_a_submount_are_candidates() {
        let table = MountTable::parse(
            b"1 0 8:1 / / rw\n2 1 8:1 /home /mnt/my\\040home rw\n3 1 8:1 /home/keys/a /a rw\n4 1 8:1 /usr /b rw\n\
              5 1 0:9 /x /home/keys/sub rw\n6 1 0:9 / /c rw\n7 1 8:2 /home /d rw\n",
        );
        let others = table.candidates(Path::new("/home/keys")).into_iter().filter(|(own, other)| own != other);
        let pairs: Vec<String> = others.map(|(own, other)| format!("{}={}", own.display(), other.display())).collect();
        assert_eq!(pairs, ["/home/keys=/mnt/my home/keys", "/home/keys/a=/a", "/home/keys/sub=/c/x"]);
    }
}
