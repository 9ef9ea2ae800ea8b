//! Reads the directives of Squid's configuration that decide which requests it forwards.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use egress_policy::{Action, AddressSet, Code, Diagnostic, Diagnostics, Location, Source};

use super::acl::{Acl, PREDEFINED};
use super::words;
use crate::convert::draft::{Draft, would_widen};
use crate::convert::first_match::HostList;

/// The directives besides `http_access` that can block a request. Like it, they end with the opposite of their last
/// line, so a list blocks nothing only if its first line is `allow all`.
const OTHER_ACCESS_LISTS: [&str; 4] = ["adapted_http_access", "http_access2", "http_reply_access", "miss_access"];

pub struct Config<'a> {
    /// The ACLs that the lines use, by the name as the `acl` line or Squid itself spells it.
    pub acls: BTreeMap<&'a str, Acl<'a>>,
    pub lines: Vec<Line<'a>>,
}

/// One `http_access` line.
pub struct Line<'a> {
    pub action: Action,
    pub terms: Vec<Term<'a>>,
    pub location: Location,
}

/// An ACL that a line requires to match or, if it is written with `!`, not to match.
pub struct Term<'a> {
    pub name: &'a str,
    pub is_negated: bool,
}

impl<'a> Config<'a> {
    pub fn host_lists(&self) -> impl Iterator<Item = &HostList> {
        self.acls.values().filter_map(|acl| if let Acl::Hosts(list) = acl { Some(list) } else { None })
    }

    /// Returns the IP addresses of a line that denies them without any other condition.
    pub fn denied_addresses(&self, line: &Line<'a>) -> Option<&AddressSet> {
        let ([Term { name, is_negated: false }], Action::Deny) = (line.terms.as_slice(), line.action) else {
            return None;
        };
        if let Acl::Addresses(addresses) = self.acls.get(name)? { Some(addresses) } else { None }
    }
}

/// `all` contains the files that the ACLs name.
pub fn read<'a>(
    source: &'a Arc<Source>,
    all: &[Arc<Source>],
    draft: &mut Draft,
    diagnostics: &mut Diagnostics,
) -> Config<'a> {
    let directives = words::directives(source.text());
    // The names of ACLs are case-insensitive.
    let mut names: BTreeMap<String, &str> = PREDEFINED.map(|name| (name.to_owned(), name)).into();
    let (mut lines, mut other_lists) = (Vec::new(), BTreeSet::new());
    for words in &directives {
        let location = locate(source, words);
        match words.as_slice() {
            ["acl", name, _, ..] => {
                names.entry(name.to_ascii_lowercase()).or_insert(name);
            }
            ["http_access", arguments @ ..] => lines.extend(diagnostics.take(line(arguments, &names, location))),
            [list, arguments @ ..] if OTHER_ACCESS_LISTS.contains(list) => {
                if other_lists.insert(*list) && arguments != ["allow", "all"] {
                    diagnostics
                        .push(would_widen(&location, "this directive can block hosts that `http_access` allows"));
                }
            }
            _ => check_other_directive(words, &location, draft, diagnostics),
        }
    }
    if lines.is_empty() && diagnostics.errors() == 0 {
        let error = Diagnostic::error(Code::Empty, format!("{} has no `http_access` line", source.name()));
        diagnostics.push(error.help("an ACL alone neither allows nor denies, so give the whole configuration"));
    }
    let used: BTreeSet<&str> = lines.iter().flat_map(|line| &line.terms).map(|term| term.name).collect();
    let mut acls: BTreeMap<&str, Acl<'_>> =
        used.iter().filter_map(|name| Some((*name, Acl::predefined(name)?))).collect();
    let mut files = Files { config: source, all, paths: BTreeMap::new() };
    for words in &directives {
        let ["acl", name, kind, arguments @ ..] = words.as_slice() else { continue };
        let Some(name) = names.get(&name.to_ascii_lowercase()).filter(|name| used.contains(*name)) else { continue };
        let is_every_client =
            *kind == "src" && arguments.iter().any(|value| ["all", "0.0.0.0/0", "0.0.0.0/0.0.0.0"].contains(value));
        let acl = acls.entry(name).or_insert_with(|| Acl::of_type(kind));
        if matches!(acl, Acl::Client) && is_every_client {
            *acl = Acl::All;
        } else if acl.needs_values() && std::mem::discriminant(acl) != std::mem::discriminant(&Acl::of_type(kind)) {
            let error = Diagnostic::error(Code::Conflict, format!("`{name}` is already an ACL of another type"));
            diagnostics.push(error.at(&locate(source, words), "").help("give this ACL a name of its own"));
        } else if acl.needs_values() {
            let values = files.values(arguments, draft, diagnostics);
            if values.iter().any(|value| value.text().contains('*')) {
                draft.remark(
                    "Entries with a `*` are left out, because it is not a wildcard in Squid and they match no host.",
                );
            }
            for (location, invalid) in acl.extend(&values) {
                diagnostics.push(Diagnostic::invalid(Code::InvalidValue, invalid).at(&location, ""));
            }
        }
    }
    Config { acls, lines }
}

/// Returns the location from the first word of a directive to its last.
fn locate(source: &Arc<Source>, words: &[&str]) -> Location {
    let span = |word: Option<&&str>| word.map(|word| source.locate_part(word).span).unwrap_or_default();
    source.locate(span(words.first()).start..span(words.last()).end)
}

fn line<'a>(arguments: &[&str], names: &BTreeMap<String, &'a str>, location: Location) -> Result<Line<'a>, Diagnostic> {
    let (action, written) = match arguments {
        ["allow", written @ ..] if !written.is_empty() => (Action::Allow, written),
        ["deny", written @ ..] if !written.is_empty() => (Action::Deny, written),
        _ => {
            let error = Diagnostic::error(Code::InvalidRule, "this `http_access` line is incomplete").at(&location, "");
            return Err(error.help("write `allow` or `deny`, and then the name of at least one ACL"));
        }
    };
    let term = |word: &&str| {
        let name = word.strip_prefix('!').unwrap_or(word);
        let undefined = || {
            let error = Diagnostic::error(Code::InvalidValue, format!("the ACL `{name}` is not defined"));
            error.at(&location, "").help("put its `acl` line above this one")
        };
        Ok(Term {
            name: names.get(&name.to_ascii_lowercase()).ok_or_else(undefined)?,
            is_negated: word.starts_with('!'),
        })
    };
    Ok(Line { action, terms: written.iter().map(term).collect::<Result<_, Diagnostic>>()?, location })
}

/// Reports a directive that can block what `http_access` allows, or that changes which lines apply.
fn check_other_directive(words: &[&str], location: &Location, draft: &mut Draft, diagnostics: &mut Diagnostics) {
    match words {
        ["include" | "if", ..] => {
            let error =
                Diagnostic::error(Code::Unsupported, "the lines that apply depend on something outside this file");
            diagnostics.push(error.at(location, "").help("replace this directive with the lines that it stands for"));
        }
        ["icap_service" | "ecap_service", ..] => {
            draft.warn_widened(location, "this service no longer checks or changes the allowed requests");
        }
        ["ssl_bump", "terminate", ..] | ["url_rewrite_program" | "redirect_program", ..] => {
            diagnostics.push(would_widen(location, "this directive can block hosts that `http_access` allows"));
        }
        _ => {}
    }
}

/// Reads the values that ACLs keep in files. Only the files on the command line are read, so a configuration cannot
/// make `convert` open or print any other file.
struct Files<'a> {
    config: &'a Arc<Source>,
    all: &'a [Arc<Source>],
    /// The path in the configuration that each source was taken for, by the source's name.
    paths: BTreeMap<&'a str, &'a str>,
}

impl<'a> Files<'a> {
    /// Returns the location of each value of an `acl` line, with each file replaced by the values in it.
    fn values(&mut self, arguments: &[&'a str], draft: &mut Draft, diagnostics: &mut Diagnostics) -> Vec<Location> {
        let mut values = Vec::new();
        for word in arguments.iter().skip_while(|word| ["-i", "+i", "-n", "--"].contains(word)) {
            let location = self.config.locate_part(word);
            let Some(path) = words::file_path(word) else {
                values.push(location);
                continue;
            };
            let Some(file) = diagnostics.take(self.find(path, &location)) else { continue };
            draft.sources.push(file.name().to_owned());
            // A file has one value on each line.
            let lines = file.text().lines().filter_map(|line| line.split('#').next()).map(str::trim);
            values.extend(lines.filter(|line| !line.is_empty()).map(|line| file.locate_part(line)));
        }
        values
    }

    fn find(&mut self, path: &'a str, location: &Location) -> Result<&'a Arc<Source>, Diagnostic> {
        let Some(file) = words::find_file(path, self.config, self.all) else {
            let error = Diagnostic::error(Code::Io, format!("the file `{path}` is not among the files to convert"));
            return Err(error.at(location, "").help("add it to the command line, from any folder"));
        };
        match *self.paths.entry(file.name()).or_insert(path) {
            other if other != path => {
                let error =
                    Diagnostic::error(Code::Conflict, format!("{} could be either `{other}` or `{path}`", file.name()));
                Err(error.at(location, "").help("give both files, each in a folder with the name that it has here"))
            }
            _ => Ok(file),
        }
    }
}
