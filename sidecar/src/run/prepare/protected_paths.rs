//! Resolves the paths that the command must not read or change, including those of `--hide` and `--read-only`.

use std::collections::BTreeSet;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{env, io};

use egress_policy::printable;

use crate::errors::Fatal;
use crate::run::options::Options;

/// Each of these paths is absolute, and has no symlink among its parents.
#[derive(Default)]
pub struct ProtectedPaths {
    pub hidden: BTreeSet<PathBuf>,
    pub read_only: BTreeSet<PathBuf>,
    /// The folders and symlinks that lead to those paths. The command must not rename or remove them.
    pub pinned: BTreeSet<PathBuf>,
    /// Whether the user asked for some of this with a flag, and so relies on the pins.
    pub is_requested: bool,
}

impl ProtectedPaths {
    /// `trust_folder` contains the files with which the command trusts the run's CA.
    pub fn of_flags(options: &Options, trust_folder: Option<&Path>) -> Result<Self, Fatal> {
        let mut paths =
            Self { is_requested: !options.hide.is_empty() || !options.read_only.is_empty(), ..Self::default() };
        for path in &options.read_only {
            let real = paths.resolve_flag("--read-only", path)?;
            paths.read_only.insert(real);
        }
        for path in &options.hide {
            let real = paths.resolve_flag("--hide", path)?;
            if env::current_dir().map_err(Fatal::cannot_start)?.starts_with(&real) {
                return Err(refusal("--hide", path, "it contains the working folder; start the run somewhere else"));
            }
            if trust_folder
                .and_then(|folder| folder.canonicalize().ok())
                .is_some_and(|folder| folder.starts_with(&real))
            {
                return Err(refusal("--hide", path, "it contains the run's trust files; set TMPDIR to another folder"));
            }
            paths.hidden.insert(real);
        }
        Ok(paths)
    }

    pub fn hide(&mut self, path: &Path) -> Result<(), Fatal> {
        let real = self.resolve(path).map_err(Fatal::cannot_start)?;
        self.hidden.insert(real);
        Ok(())
    }

    pub fn make_read_only(&mut self, path: &Path) -> Result<(), Fatal> {
        let real = self.resolve(path).map_err(Fatal::cannot_start)?;
        self.read_only.insert(real);
        Ok(())
    }

    fn resolve_flag(&mut self, flag: &str, path: &Path) -> Result<PathBuf, Fatal> {
        let real = self.resolve(path).map_err(|error| refusal(flag, path, &error.to_string()))?;
        if real.metadata().is_ok_and(|file| !file.is_dir() && file.nlink() > 1) {
            return Err(refusal(flag, path, "the file has another hard link, which the command could use instead"));
        }
        Ok(real)
    }

    /// Returns the file or folder that a path leads to, and pins each step on the way.
    fn resolve(&mut self, path: &Path) -> io::Result<PathBuf> {
        let real = path.canonicalize()?;
        let mut pending = vec![std::path::absolute(path)?];
        while let Some(path) = pending.pop() {
            for (parent, name) in path.ancestors().filter_map(|step| step.parent().zip(step.file_name())) {
                let parent = parent.canonicalize()?;
                let step = parent.join(name);
                if self.pinned.insert(step.clone()) {
                    pending.extend(step.read_link().ok().map(|target| parent.join(target)));
                }
            }
        }
        Ok(real)
    }
}

fn refusal(flag: &str, path: &Path, problem: &str) -> Fatal {
    Fatal::BadInput(printable(&format!("{flag} {}: {problem}", path.display())))
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn every_folder_and_symlink_on_the_way_is_pinned() {
        let folder = tempfile::tempdir().unwrap();
        let root = folder.path().canonicalize().unwrap();
        for name in ["a/detour", "b/c/d", "unrelated"] {
            std::fs::create_dir_all(root.join(name)).unwrap();
        }
        symlink("detour/../second", root.join("a/first")).unwrap();
        symlink(root.join("b/c"), root.join("a/second")).unwrap();
        let mut paths = ProtectedPaths::default();
        assert_eq!(paths.resolve(&root.join("a/first/d")).unwrap(), root.join("b/c/d"));
        let pinned: Vec<_> = paths.pinned.iter().filter_map(|path| path.strip_prefix(&root).ok()).collect();
        assert_eq!(pinned, ["", "a", "a/detour", "a/first", "a/second", "b", "b/c", "b/c/d"].map(Path::new));
    }
}
