//! Mounts the files of the policy and the profile in the sidecar, which compiles them itself and follows the policy's
//! changes.
//!
//! Their folders are mounted, because a mounted file keeps its old content when an editor replaces it by a rename.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use egress_policy::document::{self, Node};
use egress_policy::read::{self, IncludeReader, peek};
use egress_policy::{Code, Diagnostic, Diagnostics, Policy, Rule, Source, write};
use serde_json::{Value, json};

use super::host_path::HostPath;
use super::values::{append, escape_dollars};

const MOUNT_FOLDER: &str = "/etc/egress/mounted";

pub(crate) struct PolicyMount {
    /// Every file that the sidecar reads: whoever can change one of them can change what is allowed.
    pub(super) files: Vec<HostPath>,
    volumes: Vec<Value>,
    policy_file: String,
    /// The name of a preset, or the path of the profile in the container.
    profile: String,
}

impl PolicyMount {
    /// `project` is the folder of the Compose file. The policy and the profile must have been read without errors.
    pub fn new(policy: &Path, profile: &str, project: &HostPath) -> Result<Self, Diagnostic> {
        if policy == Path::new("-") || !policy.is_file() {
            let error = Diagnostic::error(Code::Conflict, "`--policy-mount` needs a policy that is in a file");
            return Err(error.help("give the path of the policy's file"));
        }
        let mut mount =
            Self { files: Vec::new(), volumes: Vec::new(), policy_file: String::new(), profile: profile.to_owned() };
        mount.policy_file = mount.add("policy", policy, &included_by_file(policy), project)?;
        if !egress_tiers::preset_names().contains(&profile) && Path::new(profile).is_file() {
            mount.profile =
                mount.add("profile", Path::new(profile), &named_by_profile(Path::new(profile))?, project)?;
        }
        Ok(mount)
    }

    /// Mounts the folders of `main` and `others` so that the relative paths between them stay the same. Returns the
    /// path of `main` in the container.
    fn add(&mut self, name: &str, main: &Path, others: &[PathBuf], project: &HostPath) -> Result<String, Diagnostic> {
        let paths = || others.iter().map(PathBuf::as_path).chain([main]);
        if let Some(link) = paths().find(|path| path.is_symlink()) {
            let message = format!("`--policy-mount` cannot follow the symbolic link {}", link.display());
            return Err(
                Diagnostic::error(Code::Unsupported, message).help("use the path of the file that it points to")
            );
        }
        let files: Vec<HostPath> = paths().map(HostPath::new).collect();
        let folders: BTreeSet<&Path> = files.iter().filter_map(|file| file.as_path().parent()).collect();
        let main_file = HostPath::new(main);
        let mut ancestors = main_file.as_path().ancestors().skip(1);
        let root = ancestors.find(|ancestor| folders.iter().all(|folder| folder.starts_with(ancestor)));
        let in_container = |path: &Path| {
            let below_root = root.and_then(|root| path.strip_prefix(root).ok()).unwrap_or(path);
            let path: PathBuf = Path::new(MOUNT_FOLDER).join(name).join(below_root).components().collect();
            escape_dollars(&path.to_string_lossy())
        };
        let is_outermost = |folder: &&&Path| !folder.ancestors().skip(1).any(|ancestor| folders.contains(ancestor));
        for folder in folders.iter().filter(is_outermost) {
            let source = if main.is_absolute() { folder.into() } else { HostPath::new(folder).relative_to(project) };
            let source = escape_dollars(&source.to_string_lossy());
            self.volumes
                .push(json!({"type": "bind", "source": source, "target": in_container(folder), "read_only": true}));
        }
        let path = in_container(main_file.as_path());
        self.files.extend(files);
        Ok(path)
    }

    /// Makes the service of a sidecar or a gateway read the mounted policy, and add `rules` to each version of it.
    ///
    /// These are flags and not variables, so that an image that is too old for them exits instead of ignoring them.
    pub(super) fn attach(&self, service: &mut Value, rules: &[Rule]) {
        let mut additions = Policy::empty(Source::new("", "").locate(0..0));
        (additions.rules, additions.require_full_isolation) = (rules.to_vec(), true);
        let additions = escape_dollars(&write::policy(&additions).to_string());
        let flags = ["--policy-file", &self.policy_file, "--profile", &self.profile, "--policy-additions", &additions];
        append(service, "command", flags.map(Value::from));
        append(service, "volumes", self.volumes.clone());
    }
}

fn first_document(path: &Path) -> Option<Node> {
    document::parse(&Source::open(path).ok()?).ok()?.into_iter().next()
}

fn included_by_file(path: &Path) -> Vec<PathBuf> {
    first_document(path).as_ref().map(included_by).unwrap_or_default()
}

fn included_by(policy: &Node) -> Vec<PathBuf> {
    let mut includes = IncludeReader::default();
    read::policy_with_includes(policy, &mut includes, &mut Diagnostics::default());
    includes.files().keys().cloned().collect()
}

/// Returns the files of a profile's `extraRoots` and of its ceiling.
fn named_by_profile(profile: &Path) -> Result<Vec<PathBuf>, Diagnostic> {
    let Some(document) = first_document(profile) else { return Ok(Vec::new()) };
    let ceiling = peek(&document, "guardrails").and_then(|guardrails| peek(guardrails, "ceiling"));
    let mut files = Vec::new();
    for node in [peek(&document, "extraRoots"), ceiling].into_iter().flatten() {
        match node.as_str().map(Path::new) {
            None => files.extend(included_by(node)),
            Some(path) if path.is_absolute() => {
                let error = Diagnostic::error(Code::Unsupported, "`--policy-mount` cannot mount an absolute path here");
                return Err(error.at(&node.location, "").help("write the path relative to the profile"));
            }
            // `extraRoots` may also be the certificates themselves.
            Some(path) => {
                let path = profile.with_file_name("").join(path);
                files.extend(included_by_file(&path));
                files.extend(Some(path).filter(|path| path.is_file()));
            }
        }
    }
    Ok(files)
}
