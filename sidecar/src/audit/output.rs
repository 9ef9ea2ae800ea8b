//! Opens the file or stream that the audit log is written to.

use std::fs::{File, OpenOptions};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use crate::errors::Fatal;

pub fn open_output(path: Option<&Path>) -> Result<File, Fatal> {
    let opened = match path.filter(|path| !["-", "stdout"].map(Path::new).contains(path)) {
        None => io::stdout().as_fd().try_clone_to_owned().map(File::from),
        // A FIFO is opened for reading too, because opening it only for writing would block until it has a reader.
        Some(path) => {
            let is_fifo = path.metadata().is_ok_and(|file| file.file_type().is_fifo());
            OpenOptions::new().read(is_fifo).append(true).create(true).open(path)
        }
    };
    opened.map_err(|error| {
        Fatal::BadInput(format!("cannot open the audit log: {error}; give --audit-log a file that this user can write"))
    })
}
