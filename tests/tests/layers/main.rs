//! Checks that imports point one way in every crate: down its layers, and in no cycle within a folder.

mod imports;

use std::collections::{BTreeMap, BTreeSet};

use imports::{Module, ModulePath, modules};

/// A crate's top-level modules, from the top layer down. A module may import only from later layers.
type Layers = &'static [&'static [&'static str]];

const CRATES: [(&str, Layers); 5] = [
    (
        "compiler",
        &[
            &["cli", "fuzz", "library", "released_paths"],
            &["cluster", "convert", "verify"],
            &["review"],
            &["inject"],
            &["backend"],
            &["compile"],
            &["spec"],
            &["format"],
        ],
    ),
    (
        "sidecar",
        &[
            &["cli", "fuzz"],
            &["run", "ctl_command", "gate_command"],
            &["startup", "probe_command", "session"],
            &["api", "dns", "proxy"],
            &["policy_manager", "connection_log", "pod_watch", "webhook", "canary"],
            &["resolver", "interception", "secret_sources"],
            &["dialer"],
            &["firewall", "audit", "listener"],
            &["metrics", "system"],
            &["dns_state", "claim_table"],
            &["decision"],
            &["protocol", "secret"],
            &["errors", "settings"],
        ],
    ),
    (
        "policy",
        &[
            &["advice"],
            &["guardrails", "claim_excess"],
            &["compare", "lint"],
            &["evaluator", "read"],
            &["write"],
            &["model"],
            &["requests", "names", "syntax"],
            &["addresses"],
            &["diagnostics"],
        ],
    ),
    ("tiers", &[&["read"], &["profile"], &["settings", "presets"]]),
    ("authority", &[&["ca"], &["roots", "trust"]]),
];

/// These modules of the sidecar do no I/O and read no clock, so their tests need no root.
const PURE_SIDECAR_MODULES: [&str; 6] = ["dns_state", "claim_table", "decision", "protocol", "secret", "errors"];

/// For each module, the modules in the same folder that it, or anything inside it, imports.
type Graph = BTreeMap<ModulePath, BTreeSet<ModulePath>>;

fn sibling_imports(modules: &[Module]) -> Graph {
    let mut graph = Graph::new();
    for module in modules {
        for import in module.imports() {
            let shared = module.path.iter().zip(&import).take_while(|(ours, theirs)| ours == theirs).count();
            if let (Some(from), Some(to)) = (module.path.get(..=shared), import.get(..=shared)) {
                graph.entry(from.to_vec()).or_default().insert(to.to_vec());
            }
        }
    }
    graph
}

/// Returns the modules that import themselves through others.
fn in_cycles(graph: &Graph) -> Vec<String> {
    let reaches_itself = |start: &&ModulePath| {
        let (mut seen, mut pending) = (BTreeSet::new(), vec![*start]);
        while let Some(module) = pending.pop() {
            pending.extend(graph.get(module).into_iter().flatten().filter(|next| seen.insert(*next)));
        }
        seen.contains(start)
    };
    graph.keys().filter(reaches_itself).map(|path| path.join("::")).collect()
}

#[test]
fn every_import_points_to_a_lower_layer() {
    let mut violations = Vec::new();
    for (folder, layers) in CRATES {
        let modules = modules(folder);
        let listed: BTreeSet<&str> = layers.iter().copied().flatten().copied().collect();
        assert_eq!(listed, modules.iter().map(|module| module.path[0].as_str()).collect(), "the layers of {folder}");
        // An item that is imported through the crate's root is in no layer, which counts as a violation.
        let layer = |path: &ModulePath| layers.iter().position(|layer| layer.contains(&path[0].as_str()));
        let mut checked = 0;
        for (from, imports) in sibling_imports(&modules).iter().filter(|(from, _)| from.len() == 1) {
            checked += imports.len();
            let not_below = imports.iter().filter(|to| layer(to) <= layer(from));
            violations.extend(not_below.map(|to| format!("{folder}: {} imports {}", from[0], to[0])));
        }
        assert!(checked > 0, "no import was found in {folder}");
    }
    assert_eq!(violations, [""; 0]);
}

#[test]
fn no_modules_of_one_folder_import_each_other_in_a_cycle() {
    let cycles = CRATES.map(|(folder, _)| (folder, in_cycles(&sibling_imports(&modules(folder)))));
    assert!(cycles.iter().all(|(_, modules)| modules.is_empty()), "these modules are in cycles: {cycles:#?}");
}

#[test]
fn cycle_through_a_subfolder_is_detected() {
    let module =
        |path: &str, code: &str| Module { path: path.split('/').map(str::to_owned).collect(), code: code.to_owned() };
    let modules =
        [module("a/b", "use super::c::X;"), module("a/c/d", "use crate::a::b;"), module("a/e", "use super::b;")];
    assert_eq!(in_cycles(&sibling_imports(&modules)), ["a::b", "a::c"]);
}

#[test]
fn no_backend_of_the_compiler_imports_another() {
    let graph = sibling_imports(&modules("compiler"));
    let between_backends = graph.iter().filter(|(from, _)| from.len() == 2 && from[0] == "backend");
    let imported: BTreeSet<&str> = between_backends.flat_map(|(_, imports)| imports).map(|to| to[1].as_str()).collect();
    assert_eq!(imported, BTreeSet::from(["object_size"]));
}

#[test]
fn pure_modules_of_the_sidecar_do_no_io_and_read_no_clock() {
    for module in modules("sidecar").iter().filter(|module| PURE_SIDECAR_MODULES.contains(&module.path[0].as_str())) {
        for word in ["::now()", ".elapsed()", "std::fs", "tokio::net", "tokio::time", "socket2", "nix::", "tracing::"] {
            assert!(!module.code.contains(word), "{} uses {word}", module.path.join("::"));
        }
    }
}
