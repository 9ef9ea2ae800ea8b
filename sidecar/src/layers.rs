//! Lists the layers of this crate's modules, and tests that imports follow them.

use std::path::{Path, PathBuf};

/// The layers from top to bottom. A module may import only from later rows.
const LAYERS: [&[&str]; 13] = [
    &["cli", "fuzz"],
    &["run", "gate_command"],
    &["startup", "probe_command"],
    &["api", "dns", "proxy"],
    &["policy_manager", "connection_log", "webhook", "canary"],
    &["resolver", "interception", "secret_sources"],
    &["dialer"],
    &["firewall", "audit", "listener"],
    &["metrics", "system"],
    &["dns_state"],
    &["decision"],
    &["protocol", "secret"],
    &["errors", "settings"],
];

/// These modules do no I/O and read no clock, so their tests need no root.
const PURE: [&str; 5] = ["dns_state", "decision", "protocol", "secret", "errors"];

fn row(module: &str) -> usize {
    LAYERS.iter().position(|row| row.contains(&module)).unwrap_or_else(|| panic!("`{module}` is in no layer"))
}

/// Returns each source file's path below `src`, and its text.
fn sources() -> Vec<(PathBuf, String)> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let (mut pending, mut found) = (vec![root.clone()], Vec::new());
    while let Some(path) = pending.pop() {
        if path.is_dir() {
            pending.extend(path.read_dir().unwrap().map(|entry| entry.unwrap().path()));
        } else {
            found.push((path.strip_prefix(&root).unwrap().to_owned(), std::fs::read_to_string(&path).unwrap()));
        }
    }
    found.retain(|(path, _)| !["lib", "main", "layers"].contains(&module_of(path)));
    found
}

fn module_of(path: &Path) -> &str {
    path.iter().next().unwrap().to_str().unwrap().trim_end_matches(".rs")
}

/// Returns the top-level modules that a file refers to, either through `crate::` or through enough `super::` to reach
/// the root.
fn imports(path: &Path, text: &str) -> Vec<String> {
    let depth = path.iter().count() - usize::from(path.ends_with("mod.rs"));
    let (code, _tests) = text.split_once("#[cfg(test)]\nmod tests {").unwrap_or((text, ""));
    let code = code.replace(&"super::".repeat(depth), "crate::");
    let mut names = Vec::new();
    for rest in code.split("crate::").skip(1) {
        let (mut nesting, mut name, mut in_first_segment) = (0, String::new(), true);
        for c in rest.chars() {
            if in_first_segment && (c.is_alphanumeric() || c == '_') {
                name.push(c);
                continue;
            }
            if !name.is_empty() {
                names.push(std::mem::take(&mut name));
                in_first_segment = false;
            }
            match c {
                '{' => nesting += 1,
                '}' => nesting -= 1,
                ',' if nesting == 1 => in_first_segment = true,
                _ => {}
            }
            if nesting <= 0 {
                break;
            }
        }
    }
    names
}

#[test]
fn imports_are_found_in_every_spelling() {
    let text = "use crate::{a::{X, Y}, b,\n c::Z};\nuse crate::d::{E, F};\nfn f() { super::super::e::g(); super::h() }";
    assert_eq!(imports(Path::new("x/y.rs"), text), ["a", "b", "c", "d", "e"]);
}

#[test]
fn no_import_points_up_or_sideways() {
    let mut checked = 0;
    for (path, text) in sources() {
        let module = module_of(&path);
        for import in imports(&path, &text).iter().filter(|import| *import != module) {
            assert!(row(import) > row(module), "{} imports `{import}`, which is not below it", path.display());
            checked += 1;
        }
    }
    assert!(checked > 50, "only {checked} imports were found");
}

#[test]
fn pure_layers_do_no_io_and_read_no_clock() {
    for (path, text) in sources().iter().filter(|(path, _)| PURE.contains(&module_of(path))) {
        let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
        for word in ["::now()", ".elapsed()", "std::fs", "tokio::net", "tokio::time", "socket2", "nix::", "tracing::"] {
            assert!(path.to_str().unwrap().ends_with("tests.rs") || !code.contains(word), "{}: {word}", path.display());
        }
    }
}
