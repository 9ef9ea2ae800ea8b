//! Compares paths on the host, both as they are written and with their symbolic links resolved.

use std::path::{Component, Path, PathBuf};

/// An absolute path on the host, which need not exist.
#[derive(Clone)]
pub(crate) struct HostPath {
    written: PathBuf,
    real: PathBuf,
}

impl HostPath {
    /// A relative path starts from the working directory.
    pub fn new(path: &Path) -> Self {
        let mut written = PathBuf::new();
        for component in std::path::absolute(Path::new(".").join(path)).unwrap_or_default().components() {
            match component {
                Component::ParentDir => drop(written.pop()),
                other => written.push(other),
            }
        }
        let resolved = |start: &Path| Some(start.canonicalize().ok()?.join(written.strip_prefix(start).ok()?));
        let real = written.ancestors().find_map(resolved).unwrap_or_else(|| written.clone());
        Self { written, real }
    }

    /// Resolves a path as Compose does in a file that is in this folder.
    pub fn join(&self, path: &str) -> Self {
        match path.strip_prefix('~').zip(std::env::home_dir()) {
            Some((below_home, home)) => Self::new(&home.join(below_home.trim_start_matches('/'))),
            None => Self::new(&self.written.join(path)),
        }
    }

    pub fn parent(&self) -> Self {
        Self::new(self.written.parent().unwrap_or(&self.written))
    }

    pub fn as_path(&self) -> &Path {
        &self.written
    }

    /// Returns whether `other` is this path or is below it.
    pub fn contains(&self, other: &Self) -> bool {
        self.forms().iter().any(|outer| other.forms().iter().any(|inner| inner.starts_with(outer)))
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.contains(other) || other.contains(self)
    }

    pub fn forms(&self) -> [&Path; 2] {
        [&self.written, &self.real]
    }

    /// Returns the path that leads here from `folder`. It starts with `.` or `..`.
    pub fn relative_to(&self, folder: &Self) -> PathBuf {
        let mut ancestors = folder.written.ancestors().enumerate();
        let shared = ancestors.find_map(|(levels, ancestor)| Some((levels, self.written.strip_prefix(ancestor).ok()?)));
        let Some((levels, rest)) = shared else { return self.written.clone() };
        let start = if levels == 0 { vec![Component::CurDir] } else { vec![Component::ParentDir; levels] };
        start.into_iter().chain(rest.components()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn relative_path_starts_with_a_dot_so_that_compose_does_not_take_it_for_a_volume() {
        let project = HostPath::new(Path::new("/srv/shop"));
        let relative = |path: &str| project.join(path).relative_to(&project).display().to_string();
        assert_eq!(["", "policy", "a/../../rules/x"].map(relative), [".", "./policy", "../rules/x"]);
    }
}
