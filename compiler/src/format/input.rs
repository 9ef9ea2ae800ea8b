//! Opens the files that a path on the command line stands for: one file, a folder of files, or standard input.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use egress_policy::{Code, Diagnostic, Diagnostics, Source};

use super::out_dir;

/// The name that diagnostics give to standard input.
pub(crate) const STDIN: &str = "<stdin>";

const EXTENSIONS: [&str; 4] = ["json", "yaml", "yml", "txt"];

/// Reads a file, standard input for `-`, or every JSON, YAML and text file below a folder in order of name.
pub fn sources(path: &Path, diagnostics: &mut Diagnostics) -> Vec<Arc<Source>> {
    open(path, false, diagnostics)
}

/// Like [`sources`], but if a folder has no other input file, reads the manifests that `--out-dir` wrote there.
/// It warns if the folder itself has both kinds, because a change to the manifests would then go unseen.
pub(crate) fn sources_or_generated(path: &Path, diagnostics: &mut Diagnostics) -> Vec<Arc<Source>> {
    open(path, true, diagnostics)
}

/// The files below a folder.
#[derive(Default)]
struct Found {
    inputs: Vec<PathBuf>,
    /// The manifests that `--out-dir` wrote.
    generated: Vec<PathBuf>,
}

fn open(path: &Path, accepts_generated: bool, diagnostics: &mut Diagnostics) -> Vec<Arc<Source>> {
    if path == Path::new("-") {
        return diagnostics.take(Source::read(STDIN, io::stdin().lock())).into_iter().collect();
    }
    if !path.is_dir() {
        return diagnostics.take(Source::open(path)).into_iter().collect();
    }
    let mut found = Found::default();
    let walked = walk(path, &mut BTreeSet::new(), &mut found);
    let is_output_folder = found.generated.iter().any(|manifest| manifest.parent() == Some(path));
    if let Some(other) = found.inputs.first().filter(|_| accepts_generated && is_output_folder) {
        let message =
            format!("the manifests in {} are not read, because it also contains {}", path.display(), other.display());
        let help = "name the files to read, or keep the output in a folder of its own";
        diagnostics.push(Diagnostic::warning(Code::Conflict, message).help(help));
    }
    let files = if accepts_generated && found.inputs.is_empty() { found.generated } else { found.inputs };
    if let Err(error) = walked {
        let error = Diagnostic::error(Code::Io, format!("cannot list {}: {error}", path.display()));
        diagnostics.push(error.help("check the permissions of the folder and its subfolders"));
    } else if files.is_empty() {
        let error = Diagnostic::error(Code::Empty, format!("the folder {} contains no input file", path.display()));
        diagnostics.push(error.help("only files that end in .json, .yaml, .yml or .txt are read"));
    }
    files.iter().filter_map(|file| diagnostics.take(Source::open(file))).collect()
}

/// Collects the files below a folder. It skips hidden entries.
fn walk(folder: &Path, visited: &mut BTreeSet<PathBuf>, found: &mut Found) -> io::Result<()> {
    if !visited.insert(folder.canonicalize()?) {
        return Ok(());
    }
    let generated = out_dir::generated_files(folder)?;
    let names = folder.read_dir()?.map(|entry| Ok(entry?.file_name())).collect::<io::Result<BTreeSet<_>>>()?;
    let is_supported = |extension: &OsStr| EXTENSIONS.iter().any(|known| extension.eq_ignore_ascii_case(known));
    for name in names {
        let (path, name) = (folder.join(&name), name.to_string_lossy());
        if name.starts_with('.') {
            continue;
        } else if generated.contains(&*name) {
            found.generated.extend((name != out_dir::KUSTOMIZATION).then_some(path));
        } else if path.is_dir() {
            walk(&path, visited, found)?;
        } else if path.extension().is_some_and(is_supported) {
            found.inputs.push(path);
        }
    }
    Ok(())
}
