//! Reads the files that a policy names under `include`, and adds their rules, credentials and tests to it.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::Metadata;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use super::credentials::MAX_CREDENTIALS;
use super::fields::Fields;
use super::rule_limit::within_limit;
use super::{allowlist, native, rule};
use crate::diagnostics::{Code, Diagnostic, Diagnostics, Located, Location, Origin, Source};
use crate::model::{Action, Policy};
use crate::syntax::{MAX_BYTES, Node, Value, document};

/// The keys that an included file may have. The others decide where and how a policy applies, so they must be visible
/// in the policy's own file.
const KEYS: [&str; 6] = ["egress", "credentials", "tests", "description", "include", "$schema"];
/// Other files are refused unread, because an error message would quote their content.
const EXTENSIONS: [&str; 4] = ["yaml", "yml", "json", "txt"];
const MAX_DEPTH: usize = 10;
const MAX_FILES: usize = 256;

/// Reads the included files for all the policies of one file, which share a limit on their size.
#[derive(Default)]
pub struct IncludeReader {
    bytes_read: usize,
    files: BTreeMap<PathBuf, Option<Metadata>>,
}

/// The files that one policy has included so far, by their canonical paths.
#[derive(Default)]
struct Visited {
    /// The chain of files that leads from the policy's own file to the one being read, each with its name.
    chain: Vec<(PathBuf, String)>,
    all: BTreeSet<PathBuf>,
}

impl IncludeReader {
    /// Returns every path that an `include` named, with the file's metadata from before it was read, if it existed. A
    /// caller can so notice any later change.
    pub fn files(&self) -> &BTreeMap<PathBuf, Option<Metadata>> {
        &self.files
    }

    pub(super) fn add_included(&mut self, policy: &mut Policy, diagnostics: &mut Diagnostics) {
        let Some(first) = policy.include.first() else { return };
        let source = &policy.location.source;
        let Some(own_path) = source.path().filter(|path| path.is_file()).and_then(|path| path.canonicalize().ok())
        else {
            return diagnostics.push(not_a_file_error(&first.location));
        };
        let mut visited = Visited { chain: vec![(own_path, source.name().to_owned())], ..Visited::default() };
        self.add_each(&policy.include.clone(), policy, &mut visited, diagnostics);
    }

    /// Adds the files in order, each followed by those that it includes itself. It returns `None` if the policy has
    /// exceeded a limit, so that nothing more is read.
    fn add_each(
        &mut self,
        entries: &[Located<String>],
        policy: &mut Policy,
        visited: &mut Visited,
        diagnostics: &mut Diagnostics,
    ) -> Option<()> {
        for entry in entries {
            let Some((path, canonical)) = diagnostics.take(self.find(entry, visited)) else { continue };
            // A file that two others include is added once, at its first position.
            if !visited.all.insert(canonical.clone()) {
                continue;
            }
            diagnostics.take(check_file_count(visited, &entry.location))?;
            let opened = Source::open_as(&path, Origin::Included(path.clone(), entry.location.clone()));
            let source = diagnostics.take(opened.map_err(|error| at_entry(error, &entry.location)))?;
            diagnostics.take(self.count_bytes(&source, &entry.location))?;
            let Some(included) = included_file(&source, diagnostics) else { continue };

            policy.rules.extend(included.rules);
            policy.credentials.extend(included.credentials);
            policy.tests.extend(included.tests);
            within_limit(policy.rules.len(), &entry.location, diagnostics).then_some(())?;
            diagnostics.take(check_credential_count(policy, &entry.location))?;

            visited.chain.push((canonical, source.name().to_owned()));
            self.add_each(&included.include, policy, visited, diagnostics)?;
            visited.chain.pop();
        }
        Some(())
    }

    /// Returns the path of an entry's file, as it is shown in messages and in its canonical form.
    fn find(&mut self, entry: &Located<String>, visited: &Visited) -> Result<(PathBuf, PathBuf), Diagnostic> {
        let error =
            |code, message: String, help: &str| Diagnostic::error(code, message).at(&entry.location, "").help(help);
        let (text, written) = (&entry.value, Path::new(&entry.value));
        // Two checkouts would read the same file at an absolute path, so `diff` could not see it change.
        if written.is_absolute() || text.contains("://") {
            let help = "write the path of a local file, relative to this one";
            return Err(error(Code::InvalidValue, format!("`{text}` is not a relative path"), help));
        }
        let extension = written.extension().unwrap_or_default();
        if text.contains(['*', '\\']) || !EXTENSIONS.iter().any(|known| extension.eq_ignore_ascii_case(known)) {
            let help =
                "name one file that ends in .yaml, .yml, .json or .txt, with `/` between folders and without `*`";
            return Err(error(Code::InvalidValue, format!("`{text}` is not the path of a policy file"), help));
        }
        let including = entry.location.source.path().ok_or_else(|| not_a_file_error(&entry.location))?;
        let path = shortened(&including.with_file_name("").join(written));
        self.files.entry(path.clone()).or_insert_with(|| path.metadata().ok());

        let unreadable = |why: String| {
            let message = format!("cannot include {}: {why}", path.display());
            error(Code::Io, message, "the path is relative to the file that includes it")
        };
        let canonical = path.canonicalize().map_err(|why| unreadable(why.to_string()))?;
        if !canonical.is_file() {
            return Err(unreadable("it is not a regular file".to_owned()));
        }
        if let Some(start) = visited.chain.iter().position(|(including, _)| *including == canonical) {
            let names: Vec<&str> = visited.chain.iter().skip(start).map(|(_, name)| name.as_str()).collect();
            let message = format!("the includes form a cycle: {} -> {}", names.join(" -> "), path.display());
            return Err(error(Code::Conflict, message, "move the rules that these files share into another file"));
        }
        Ok((path, canonical))
    }

    fn count_bytes(&mut self, source: &Source, entry: &Location) -> Result<(), Diagnostic> {
        self.bytes_read += source.text().len();
        if self.bytes_read <= MAX_BYTES {
            return Ok(());
        }
        let error = Diagnostic::error(Code::Limit, "the included files are larger than 16 MiB in total");
        Err(error.at(entry, "").help("put each policy in its own file, or replace long lists with wildcards"))
    }
}

pub(super) fn not_a_file_error(entry: &Location) -> Diagnostic {
    Diagnostic::error(Code::Unsupported, "only a policy that is read from a file can use `include`")
        .at(entry, "")
        .help("give the path of the policy's file, or copy the included rules into the policy")
}

/// Points an error at the entry of `include`, unless it already points into the included file.
fn at_entry(error: Diagnostic, entry: &Location) -> Diagnostic {
    if error.location().is_some() { error } else { error.at(entry, "") }
}

fn check_file_count(visited: &Visited, entry: &Location) -> Result<(), Diagnostic> {
    let message = if visited.chain.len() > MAX_DEPTH {
        format!("includes are nested more than {MAX_DEPTH} levels deep")
    } else if visited.all.len() > MAX_FILES {
        format!("the policy includes more than {MAX_FILES} files")
    } else {
        return Ok(());
    };
    Err(Diagnostic::error(Code::Limit, message).at(entry, "").help("merge some of the files"))
}

fn check_credential_count(policy: &Policy, entry: &Location) -> Result<(), Diagnostic> {
    if policy.credentials.len() <= MAX_CREDENTIALS {
        return Ok(());
    }
    let error = Diagnostic::error(Code::Limit, "with this file, the policy has more than 1,000 credentials");
    Err(error.at(entry, "").help("split the policy"))
}

/// Removes each `folder/..` from a path, so that a file has one name in messages, whichever policy includes it. A
/// folder that is a symbolic link stays, because its parent is somewhere else.
fn shortened(path: &Path) -> PathBuf {
    let mut short = PathBuf::new();
    for component in path.components().filter(|component| *component != Component::CurDir) {
        let ends_in_folder = || short.file_name().is_some() && short.symlink_metadata().is_ok_and(|end| end.is_dir());
        if component == Component::ParentDir && ends_in_folder() {
            short.pop();
        } else {
            short.push(component);
        }
    }
    short
}

/// Reads an included file, which is either an allowlist or a map with some of a policy's keys.
fn included_file(source: &Arc<Source>, diagnostics: &mut Diagnostics) -> Option<Policy> {
    let start = source.locate(0..0);
    if allowlist::is_text(source) {
        let rules = allowlist::text_rules(source, Action::Allow, diagnostics);
        if let Some(doubt) = rules.first().and_then(|first| super::hosts::doubt(&first.location)) {
            diagnostics.push(doubt);
        }
        return Some(allowlist::policy(start, rules));
    }
    match diagnostics.take(document::parse(source))?.as_slice() {
        [document] => included_document(document, diagnostics),
        [] => {
            let error = Diagnostic::error(Code::Empty, format!("{} is empty", source.name())).at(&start, "");
            diagnostics.take(Err(error.help("for a file without rules, write `egress: []`")))
        }
        [_, second, ..] => {
            let error = Diagnostic::error(Code::Unsupported, "an included file may contain only one document");
            diagnostics.take(Err(error.at(&second.first_line(), "").help("merge the documents, or split the file")))
        }
    }
}

fn included_document(document: &Node, diagnostics: &mut Diagnostics) -> Option<Policy> {
    if matches!(document.value, Value::List(_)) {
        return Some(allowlist::policy(document.first_line(), allowlist::rules(document, diagnostics)));
    }
    let policy_keys = native::KEYS.iter().chain(&native::SETTINGS).filter(|key| !KEYS.contains(key));
    let misplaced = policy_keys.filter_map(|key| Some((key, super::fields::peek(document, key)?))).next();
    if let Some((key, value)) = misplaced {
        let error = Diagnostic::error(Code::UnknownKey, format!("an included file cannot set `{key}`"));
        let help = "it may have `egress`, `credentials`, `tests`, `description` and `include`; move this key to the \
            policy that includes it";
        return diagnostics.take(Err(error.at(&value.first_line(), "").help(help)));
    }
    let fields = Fields::new(document, "an included file", &KEYS, diagnostics)?;
    let mut included = native::settings(document, &fields, diagnostics);
    included.rules = fields.non_null("egress").map(|rules| rule::rules(rules, diagnostics)).unwrap_or_default();
    Some(included)
}
