//! Reads a crate's source files, and finds which modules each one imports.

use std::collections::BTreeSet;
use std::path::Path;

use egress_tests::programs::root;

/// A module's path below its crate's root, such as `["spec", "requirements"]`.
pub type ModulePath = Vec<String>;

pub struct Module {
    pub path: ModulePath,
    /// The module's source, without its comments and its unit tests.
    pub code: String,
}

/// Returns the modules of the crate in `folder`, except its root and the files that contain only tests.
pub fn modules(folder: &str) -> Vec<Module> {
    let source_root = root().join(folder).join("src");
    let (mut pending, mut modules) = (vec![source_root.clone()], Vec::new());
    while let Some(file) = pending.pop() {
        if file.is_dir() {
            pending.extend(file.read_dir().unwrap().map(|entry| entry.unwrap().path()));
        } else if file.extension().is_some_and(|extension| extension == "rs") {
            let path = module_path(file.strip_prefix(&source_root).unwrap());
            let name = path.last().unwrap();
            if path != ["lib"] && path != ["main"] && !name.ends_with("tests") && !name.starts_with("test_") {
                modules
                    .push(Module { path, code: without_comments_and_tests(&std::fs::read_to_string(file).unwrap()) });
            }
        }
    }
    modules
}

fn module_path(file: &Path) -> ModulePath {
    let segments = file.with_extension("");
    segments.iter().map(|segment| segment.to_str().unwrap().to_owned()).filter(|segment| segment != "mod").collect()
}

fn without_comments_and_tests(source: &str) -> String {
    let code = source.split("#[cfg(test)]\nmod tests {").next().unwrap();
    code.lines().filter(|line| !line.trim_start().starts_with("//")).collect::<Vec<_>>().join("\n")
}

impl Module {
    /// Returns the absolute path of everything that the code names through `crate::` or `super::`.
    pub fn imports(&self) -> BTreeSet<ModulePath> {
        let mut found = BTreeSet::new();
        let mut starts: Vec<usize> = ["crate::", "super::"]
            .iter()
            .flat_map(|prefix| self.code.match_indices(prefix))
            .map(|(at, _)| at)
            .collect();
        starts.retain(|at| !self.code[..*at].ends_with("::"));
        for start in starts {
            read_tree(&self.code[start..], self.path.clone(), &mut found);
        }
        found
    }
}

/// Reads a path such as `a::{b, c::d}` at the start of `text`, relative to `path`. Returns the text after it.
fn read_tree<'a>(text: &'a str, mut path: ModulePath, found: &mut BTreeSet<ModulePath>) -> &'a str {
    let text = text.trim_start();
    if let Some(mut rest) = text.strip_prefix('{') {
        while !rest.trim_start().starts_with('}') {
            rest = read_tree(rest, path.clone(), found);
            // This also skips an `as NAME`.
            rest = rest[rest.find([',', '}']).unwrap()..].trim_start_matches(',');
        }
        return &rest.trim_start()[1..];
    }
    let (segment, rest) = text.split_at(text.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(text.len()));
    match segment {
        "crate" => path.clear(),
        "super" => drop(path.pop()),
        "self" | "" => {}
        name => path.push(name.to_owned()),
    }
    if let Some(rest) = rest.strip_prefix("::") {
        return read_tree(rest, path, found);
    }
    found.insert(path);
    rest
}

#[test]
fn imports_are_found_in_every_spelling() {
    let source =
        "use crate::{a::{X, Y as Z}, b,\n c::*};\n// crate::d\nfn f() { super::super::e::g(); super::h::<u8>() }";
    let module = Module { path: module_path(Path::new("x/y/mod.rs")), code: without_comments_and_tests(source) };
    let imports: Vec<String> = module.imports().iter().map(|path| path.join("::")).collect();
    assert_eq!(imports, ["a::X", "a::Y", "b", "c", "e::g", "x::h"]);
}
