//! A folder that lists or secrets are read from, which `run` keeps open so that its command cannot replace it.

use std::fs::File;
use std::io::ErrorKind;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use egress_policy::{Code, Diagnostic, Source};
use nix::errno::Errno;
use nix::fcntl::{OFlag, OpenHow, ResolveFlag, open, openat2};
use nix::sys::stat::{Mode, fstat};

pub struct SourceFolder {
    /// The path as the user gave it.
    path: PathBuf,
    handle: Option<OwnedFd>,
}

impl SourceFolder {
    /// Returns the folder that the path leads to at the time of each read.
    pub(super) fn at(path: &Path) -> Self {
        Self { path: path.to_owned(), handle: None }
    }

    /// Returns the folder that the path leads to now, whatever is later renamed or linked in its place.
    pub fn keep_open(path: &Path) -> Result<Self, String> {
        let handle = open(path, OFlag::O_PATH | OFlag::O_DIRECTORY | OFlag::O_CLOEXEC, Mode::empty());
        let handle = handle.map_err(|errno| format!("it cannot be opened ({})", errno.desc()))?;
        Ok(Self { path: path.to_owned(), handle: Some(handle) })
    }

    /// Returns the path to read from.
    pub(super) fn location(&self) -> PathBuf {
        match &self.handle {
            Some(handle) => format!("/proc/self/fd/{}", handle.as_raw_fd()).into(),
            None => self.path.clone(),
        }
    }

    /// Reads one of the folder's files, if it exists.
    pub(super) fn read(&self, file: &Path) -> Result<Option<Arc<Source>>, Diagnostic> {
        let error = |problem: String, help| Diagnostic::error(Code::Io, problem).help(help);
        self.check_contains(file).map_err(|problem| error(problem, "put a copy of the file into the folder"))?;
        let name = self.path.join(file);
        match File::open(self.location().join(file)) {
            Ok(opened) => Source::read(&name.display().to_string(), opened).map(Some),
            Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(None),
            Err(cause) => {
                Err(error(format!("cannot read {}: {cause}", name.display()), "check the path and its permissions"))
            }
        }
    }

    /// If the folder is kept open, fails for a file that could be changed from outside it. A missing file passes.
    pub fn check_contains(&self, file: &Path) -> Result<(), String> {
        let Some(handle) = &self.handle else { return Ok(()) };
        let how = OpenHow::new().flags(OFlag::O_PATH | OFlag::O_CLOEXEC).resolve(ResolveFlag::RESOLVE_BENEATH);
        let problem = match openat2(handle, file, how).and_then(fstat) {
            Ok(facts) if facts.st_nlink > 1 => "has another hard link".to_owned(),
            Ok(_) | Err(Errno::ENOENT) => return Ok(()),
            Err(Errno::EXDEV) => "is reached through a symlink that leaves the folder".to_owned(),
            Err(errno) => format!("cannot be checked ({})", errno.desc()),
        };
        Err(format!("{} {problem}", self.path.join(file).display()))
    }
}
