//! The secrets of a run: those that `--credential` takes from the environment, and where on disk the others are.

use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use egress_policy::{Credential, printable};

use crate::errors::Fatal;
use crate::secret::Secrets;

/// Adds the value that each `SOURCE.KEY=VARIABLE` names, and returns those variables.
pub fn take(flags: &[String], credentials: &[Credential], secrets: &mut Secrets) -> Result<Vec<String>, Fatal> {
    // Sources and keys may hold dots, so the policy says where one ends.
    let mut wanted = Vec::new();
    for credential in credentials {
        wanted.extend(credential.keys().into_iter().map(|key| (credential.source.as_str(), key)));
    }
    let spelled = |(source, key): &(&str, &str)| format!("{source}.{key}");

    // No message repeats a flag: by mistake, any part of it may be the secret itself.
    let mut variables = Vec::new();
    for flag in flags {
        let (name, variable) = flag.split_once('=').ok_or_else(|| refusal("takes SOURCE.KEY=VARIABLE".to_owned()))?;
        let Some((source, key)) = wanted.iter().find(|pair| spelled(pair) == name) else {
            let known = if wanted.is_empty() {
                "none".to_owned()
            } else {
                wanted.iter().map(spelled).collect::<Vec<_>>().join(", ")
            };
            return Err(refusal(format!(
                "names a SOURCE.KEY that no credential of the policy uses; they use {}",
                printable(&known)
            )));
        };
        let Some(value) = std::env::var_os(variable).filter(|value| !value.is_empty()) else {
            return Err(refusal(format!("{name} names a variable that is unset or empty; give its name, with no `$`")));
        };
        secrets.entry((*source).to_owned()).or_default().0.insert((*key).to_owned(), value.into_vec());
        variables.push(variable.to_owned());
    }
    Ok(variables)
}

fn refusal(problem: String) -> Fatal {
    Fatal::BadInput(format!("--credential {problem}"))
}

/// The folder of sources, and each value in it, since that may be a link to a file elsewhere.
pub fn on_disk(folder: &Path) -> Vec<PathBuf> {
    let entries = |folder: &Path| folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
    let values = entries(folder).flat_map(|source| entries(&source)).filter(|value| value.is_file());
    values.chain([folder.to_owned()]).collect()
}
