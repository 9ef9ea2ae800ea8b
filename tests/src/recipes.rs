//! Extracts code blocks from the manual's guides, and runs them in a shell that has only the real tools on its PATH.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::programs::{Run, Scratch, built, root, tool};

/// Returns the code block of a guide whose first comment starts with these words.
pub fn block(page: &str, title: &str) -> String {
    let text = fs::read_to_string(root().join(format!("docs/guides/{page}.md"))).unwrap();
    // Every second piece is a code block, and starts with the name of its language.
    let mut blocks = text.split("```").skip(1).step_by(2).filter_map(|block| Some(&block[block.find('\n')?..]));
    let found = blocks.find(|block| block.trim_start().starts_with(&format!("# {title}")));
    found.unwrap_or_else(|| panic!("{page}.md has no block `{title}`")).to_owned()
}

/// Links an installed tool into the folder's `bin`, under the name that the guides use for it.
pub fn provide(folder: &Scratch, name: &str, installed: &str) {
    fs::create_dir_all(folder.path().join("bin")).unwrap();
    std::os::unix::fs::symlink(tool(installed), folder.path().join("bin").join(name)).unwrap();
}

/// Runs a script with the folder as its home, for two minutes at most. There is a cluster only if the folder has a
/// `.kube/config`.
pub fn shell(folder: &Scratch, script: &str) -> Run {
    let (folder, programs) = (folder.path(), [built("egress-compile"), tool("kubectl")]);
    let program_folders = programs.iter().filter_map(|program| program.parent());
    let path = std::env::join_paths(
        [&*folder.join("bin")].into_iter().chain(program_folders).chain(["/usr/bin", "/bin"].map(Path::new)),
    );
    let mut command = Command::new("/usr/bin/timeout");
    command.env_clear().env("PATH", path.unwrap()).env("HOME", folder).env("KUBECONFIG", folder.join(".kube/config"));
    Run::of(command.args(["--verbose", "--kill-after=5", "120", "/bin/sh", "-ec", script]).current_dir(folder), "")
}
