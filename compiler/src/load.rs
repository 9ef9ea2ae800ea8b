//! From paths and flags to evaluators: finds the files, reads them, names the policies and gives them their tiers.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use egress_policy::{Code, Diagnostic, Diagnostics, Evaluator, Layout, Located, Policy, Source, labels, lint, read};
use egress_tiers::Profile;

use crate::{layout, out_dir, platform};

const EXTENSIONS: [&str; 4] = ["json", "yaml", "yml", "txt"];

/// What the command line says of every policy. A file may agree with it, or be silent.
#[derive(Clone, Debug, Default)]
pub struct Defaults {
    pub namespace: Option<String>,
    pub name: Option<String>,
    pub tier: Option<String>,
}

/// A preset by its name, or else a profile file.
pub fn profile(argument: &str, diagnostics: &mut Diagnostics) -> Option<Profile> {
    let is_preset = egress_tiers::preset_names().contains(&argument);
    if is_preset || !(argument.contains(['/', '.', '\\']) || Path::new(argument).is_file()) {
        return Profile::preset(argument, diagnostics);
    }
    let source = diagnostics.take(Source::open(Path::new(argument)))?;
    Profile::read(&source, diagnostics)
}

/// Like [`profile`], with `layout` in place of the profile's own.
pub(crate) fn profile_with_layout(
    argument: &str,
    layout: Option<Layout>,
    diagnostics: &mut Diagnostics,
) -> Option<Profile> {
    let mut profile = profile(argument, diagnostics)?;
    profile.layout = layout.unwrap_or(profile.layout);
    Some(profile)
}

/// The text of a file, of standard input for `-`, or of each JSON, YAML and text file below a folder, by name.
pub fn sources(path: &Path, diagnostics: &mut Diagnostics) -> Vec<Arc<Source>> {
    if path == Path::new("-") {
        return diagnostics.take(Source::read(STDIN, std::io::stdin().lock())).into_iter().collect();
    }
    if !path.is_dir() {
        return diagnostics.take(Source::open(path)).into_iter().collect();
    }
    let mut files = Vec::new();
    if let Err(error) = walk(path, &mut BTreeSet::new(), &mut files) {
        let error = Diagnostic::error(Code::Io, format!("cannot list {}: {error}", path.display()));
        diagnostics.push(error.help("check the permissions of the folder and those below it"));
    } else if files.is_empty() {
        let error = Diagnostic::error(Code::Empty, format!("the folder {} holds no input", path.display()));
        diagnostics.push(error.help("its files must end in .json, .yaml, .yml or .txt"));
    }
    files.iter().filter_map(|file| diagnostics.take(Source::open(file))).collect()
}

pub(crate) const STDIN: &str = "<stdin>";

/// Leaves out hidden entries, and what `--out-dir` wrote.
fn walk(folder: &Path, visited: &mut BTreeSet<PathBuf>, files: &mut Vec<PathBuf>) -> std::io::Result<()> {
    if !visited.insert(folder.canonicalize()?) {
        return Ok(());
    }
    let generated = out_dir::own_files(folder)?;
    let names = folder.read_dir()?.map(|entry| Ok(entry?.file_name())).collect::<std::io::Result<BTreeSet<_>>>()?;
    for name in names {
        let (path, name) = (folder.join(&name), name.to_string_lossy());
        let readable =
            |extension: &std::ffi::OsStr| EXTENSIONS.iter().any(|known| extension.eq_ignore_ascii_case(known));
        if name.starts_with('.') || generated.contains(&*name) {
            continue;
        } else if path.is_dir() {
            walk(&path, visited, files)?;
        } else if path.extension().is_some_and(readable) {
            files.push(path);
        }
    }
    Ok(())
}

/// Reads, compiles and lints every policy under `paths`. Those with errors are reported and left out.
///
/// With no profile, since it had errors of its own, the policies are still read for theirs.
pub fn policies(
    paths: &[PathBuf],
    profile: Option<&Profile>,
    defaults: &Defaults,
    diagnostics: &mut Diagnostics,
) -> Vec<Evaluator> {
    let mut evaluators = Vec::new();
    for path in paths {
        for source in sources(path, diagnostics) {
            for policy in read::policies(&source, diagnostics) {
                evaluators.extend(profile.and_then(|profile| compile(policy, profile, defaults, diagnostics)));
            }
        }
    }
    evaluators
}

/// Reads a path that must hold exactly one policy.
pub(crate) fn single(path: &Path, diagnostics: &mut Diagnostics) -> Option<Policy> {
    diagnostics.unless_errors(|diagnostics| {
        let sources = sources(path, diagnostics);
        let mut policies: Vec<Policy> = sources.iter().flat_map(|source| read::policies(source, diagnostics)).collect();
        if let Some(second) = policies.get(1) {
            let error = Diagnostic::error(Code::Conflict, format!("{} holds more than one policy", path.display()));
            diagnostics.push(error.at(&second.location, "the second").help("give a file that holds only one"));
        }
        policies.pop()
    })
}

/// Compiles and lints one policy that has been read.
pub fn compile(
    policy: Policy,
    profile: &Profile,
    defaults: &Defaults,
    diagnostics: &mut Diagnostics,
) -> Option<Evaluator> {
    let evaluator = evaluator(policy, profile, defaults, diagnostics)?;
    lint(&evaluator, diagnostics);
    layout::warnings::report(&evaluator, profile, diagnostics);
    platform::check(&evaluator, profile, diagnostics);
    Some(evaluator)
}

/// The same policy under another name, for the pods that are labelled with that name.
///
/// In the gateway layout it has one gateway of its own, at `address`: two Services cannot share one.
pub(crate) fn copy_named(
    evaluator: &Evaluator,
    name: String,
    address: Option<IpAddr>,
) -> Result<Evaluator, Diagnostic> {
    let mut compiled = evaluator.compiled().clone();
    compiled.policy.name = Some(Located { value: name, location: compiled.policy.location.clone() });
    compiled.policy.pod_selector = None;
    if layout::is_gateway(&compiled) {
        let gateway = layout::settings(&mut compiled);
        (gateway.address, gateway.replicas) = (address, Some(1));
        layout::check_gateway(&compiled)?;
    }
    Evaluator::new(compiled)
}

/// Like [`compile`], without the lints.
pub(crate) fn evaluator(
    mut policy: Policy,
    profile: &Profile,
    defaults: &Defaults,
    diagnostics: &mut Diagnostics,
) -> Option<Evaluator> {
    diagnostics.unless_errors(|diagnostics| {
        let location = policy.location.clone();
        let settings = [
            ("--namespace", &mut policy.namespace, &defaults.namespace),
            ("--name", &mut policy.name, &defaults.name),
            ("--tier", &mut policy.tier, &defaults.tier),
        ];
        for (flag, written, given) in settings {
            let Some(given) = given else { continue };
            let written = written.get_or_insert_with(|| Located { value: given.clone(), location: location.clone() });
            if written.value != *given {
                let error = Diagnostic::error(Code::Conflict, format!("`{flag} {given}` contradicts the policy"));
                diagnostics
                    .push(error.at(&written.location, "").help("drop the flag, or remove this key from the file"));
            }
        }
        policy.name.get_or_insert_with(|| Located { value: name_from_file(&location.source), location });
        // The sidecar of a compiled policy must not run at all rather than run weaker.
        policy.require_full_isolation = true;
        diagnostics.take(profile.compile(policy).and_then(|it| layout::settle(it, profile)).and_then(Evaluator::new))
    })
}

pub(crate) fn name_from_file(source: &Source) -> String {
    let is_file = source.name() != STDIN && !source.name().starts_with("/dev/");
    let stem = Path::new(source.name()).file_stem().filter(|_| is_file);
    let name = stem.map(|stem| labels::to_dns_label(&stem.to_string_lossy()));
    name.filter(|name| !name.is_empty()).unwrap_or_else(|| "default".to_owned())
}
