//! Finds the policy in what `egress-compile` generated, so that a repository's manifests can be tried on a laptop.

use std::path::{Path, PathBuf};

use egress_policy::read::generated::compiled_policies;
use egress_policy::{CompiledPolicy, Diagnostics, Source, printable};

use crate::errors::Fatal;

/// Returns the compiled policy in a file of manifests, or in a folder that `--out-dir` wrote. Returns `None` for any
/// other file, which is then read as a policy.
pub fn read(path: &Path) -> Result<Option<CompiledPolicy>, Fatal> {
    let refuse = |problem: String| Fatal::BadInput(format!("{} {problem}", printable(&path.to_string_lossy())));
    // A pipe can be read only once, so it is left to the reader of policies.
    let files = match (path.is_file(), path.is_dir()) {
        (true, _) => vec![path.to_owned()],
        (_, true) => manifest_files(path).map_err(|error| refuse(format!("cannot be listed: {error}")))?,
        _ => return Ok(None),
    };
    let mut diagnostics = Diagnostics::default();
    let found = diagnostics.unless_errors(|diagnostics| {
        let read_file = |file: &PathBuf| compiled_policies(&diagnostics.take(Source::open(file))?, diagnostics);
        Some(files.iter().filter_map(read_file).flatten().collect::<Vec<_>>())
    });
    let Some(mut policies) = found else {
        let problems: Vec<String> = diagnostics.iter().map(ToString::to_string).collect();
        return Err(refuse(format!("cannot be used:\n{}", problems.join("\n"))));
    };
    match policies.len() {
        0 if path.is_dir() => {
            Err(refuse("is a folder that `--out-dir` wrote no policy to; give --policy-file a file".to_owned()))
        }
        0 | 1 => Ok(policies.pop()),
        count => Err(refuse(format!("contains {count} policies, and a run has one; give a file with only that one"))),
    }
}

/// Returns the files that `--out-dir` would have written for policies.
fn manifest_files(folder: &Path) -> std::io::Result<Vec<PathBuf>> {
    let mut files = folder.read_dir()?.map(|entry| Ok(entry?.path())).collect::<std::io::Result<Vec<_>>>()?;
    files.retain(|file| {
        let name = file.file_name().unwrap_or_default().to_string_lossy();
        name.starts_with("egress-") && (name.ends_with(".yaml") || name.ends_with(".json")) && file.is_file()
    });
    Ok(files)
}
