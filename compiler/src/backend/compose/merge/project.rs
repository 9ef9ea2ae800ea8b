//! Reads a Compose file, and gives access to its services in whichever syntax they are written.

use std::borrow::Cow;
use std::path::Path;

use egress_policy::document::{self, Node};
use egress_policy::{Code, Diagnostic, Diagnostics, Location};
use serde_json::{Map, Value, json};

use crate::format::compose_yaml;
use crate::format::input::sources;
use crate::format::json::child;

/// Compose's own command expands all that depends on other files or on the environment.
pub(super) const RESOLVE_FIRST: &str = "or pipe the output of `docker compose config` to `--merge -`";

/// The keys of a service that are read or edited here, and whether each may be a list and may be a map.
const COLLECTIONS: [(&str, bool, bool); 16] = [
    ("cap_add", true, false),
    ("cap_drop", true, false),
    ("configs", true, false),
    ("depends_on", true, true),
    ("deploy", false, true),
    ("devices", true, false),
    ("environment", true, true),
    ("expose", true, false),
    ("links", true, false),
    ("networks", true, true),
    ("ports", true, false),
    ("post_start", true, false),
    ("secrets", true, false),
    ("security_opt", true, false),
    ("sysctls", true, true),
    ("volumes", true, false),
];

pub(crate) struct Project {
    /// The file, with its anchors and merge keys expanded. Its variables are as they were written.
    pub(super) file: Value,
    document: Node,
}

#[derive(Clone, Copy)]
pub(super) struct Service<'a> {
    pub name: &'a str,
    pub(super) value: &'a Value,
    pub(super) project: &'a Project,
}

impl Project {
    /// Reads a file, or standard input for `-`.
    pub fn read(path: &Path, diagnostics: &mut Diagnostics) -> Option<Self> {
        if path.is_dir() {
            let error = Diagnostic::error(Code::Io, format!("{} is a folder", path.display()));
            return diagnostics.take(Err(error.help("give `--merge` the path of the Compose file")));
        }
        let source = sources(path, diagnostics).pop()?;
        if source.text().trim().is_empty() {
            let error = Diagnostic::error(Code::MissingKey, format!("{} is empty", source.name()));
            let help = "give `--merge` a file with `services`, and save the output under another name, because `>` \
                empties a file before it is read";
            return diagnostics.take(Err(error.help(help)));
        }
        let Ok([document]) = <[Node; 1]>::try_from(diagnostics.take(document::parse(&source))?) else {
            let error = Diagnostic::error(Code::Unsupported, format!("{} must be one YAML document", source.name()));
            return diagnostics.take(Err(error.help(format!("write one document with `services`, {RESOLVE_FIRST}"))));
        };
        let project = Self { file: diagnostics.take(compose_yaml::to_json(&document))?, document };
        diagnostics.unless_errors(|diagnostics| {
            project.check_shape(diagnostics);
            Some(project)
        })
    }

    fn check_shape(&self, diagnostics: &mut Diagnostics) {
        let mut reject = |code, pointer: &str, message: &str, help: &str| {
            diagnostics.push(Diagnostic::error(code, message).at(&self.locate(pointer), "").help(help));
        };
        if self.file.get("include").is_some() {
            let help = format!("copy the included services into this file, {RESOLVE_FIRST}");
            return reject(Code::Unsupported, "/include", "the services of an included file cannot be checked", &help);
        }
        if !self.file.get("services").is_some_and(Value::is_object) {
            let help = "give `--merge` the Compose file; the policy is the argument without a flag";
            return reject(Code::MissingKey, "/services", "this file has no map `services`", help);
        }
        if self.file.get("volumes").is_some_and(|volumes| !volumes.is_object() && !volumes.is_null()) {
            reject(Code::WrongType, "/volumes", "`volumes` is not a map", "write `NAME: {}` for each volume");
        }
        let help = "`docker compose config` shows what Compose expects here";
        for service in self.services() {
            if !service.value.is_object() {
                reject(Code::WrongType, &service.pointer(""), "a service must be a map", help);
            }
            for (key, may_be_list, may_be_map) in COLLECTIONS {
                let value = service.get(key);
                if !(value.is_null() || (may_be_list && value.is_array()) || (may_be_map && value.is_object())) {
                    let message = format!("`{key}` must be a {}", if may_be_list { "list" } else { "map" });
                    reject(Code::WrongType, &service.pointer(&child("", key)), &message, help);
                }
            }
        }
    }

    pub(super) fn services(&self) -> impl Iterator<Item = Service<'_>> {
        let services = self.file.get("services").and_then(Value::as_object).into_iter().flatten();
        services.map(|(name, value)| Service { name, value, project: self })
    }

    pub(super) fn service(&self, name: &str) -> Option<Service<'_>> {
        self.services().find(|service| service.name == name)
    }

    /// Returns the definition of a network, volume, secret or config, or null.
    pub(super) fn definition(&self, kind: &str, name: &str) -> &Value {
        self.file.get(kind).and_then(|definitions| definitions.get(name)).unwrap_or(&Value::Null)
    }

    pub(super) fn locate(&self, pointer: &str) -> Location {
        compose_yaml::locate(&self.document, pointer)
    }
}

impl<'a> Service<'a> {
    /// Returns the value of a key, or null.
    pub(super) fn get(&self, key: &str) -> &'a Value {
        self.value.get(key).unwrap_or(&Value::Null)
    }

    /// Returns the pointer in the file for a pointer in the service.
    fn pointer(&self, pointer: &str) -> String {
        child("/services", self.name) + pointer
    }

    pub(super) fn locate(&self, pointer: &str) -> Location {
        self.project.locate(&self.pointer(pointer))
    }

    /// Returns the service whose network namespace this one joins.
    pub(super) fn joins(&self) -> Option<&'a str> {
        self.get("network_mode").as_str()?.strip_prefix("service:")
    }

    /// Returns the networks that the service is attached to, each with its settings or null.
    pub(super) fn networks(&self) -> Map<String, Value> {
        let networks = as_map(self.get("networks"), |name| (name.to_owned(), Value::Null));
        match networks.is_empty() && self.get("network_mode").is_null() {
            true => Map::from_iter([("default".to_owned(), Value::Null)]),
            false => networks,
        }
    }

    /// Returns the service and the alias of each entry of `links`.
    pub(super) fn links(&self) -> impl Iterator<Item = (&'a str, &'a str)> + use<'a> {
        let links = self.get("links").as_array().into_iter().flatten().filter_map(Value::as_str);
        links.map(|link| link.split_once(':').unwrap_or((link, link)))
    }

    /// Returns `depends_on` in its long syntax.
    pub(super) fn dependencies(&self) -> Map<String, Value> {
        as_map(self.get("depends_on"), |name| (name.to_owned(), json!({"condition": "service_started"})))
    }
}

/// Returns a value that may be a map or a list as a map. `entry` converts one item of a list.
pub(super) fn as_map(value: &Value, entry: impl Fn(&str) -> (String, Value)) -> Map<String, Value> {
    match value {
        Value::Object(map) => map.clone(),
        Value::Array(items) => items.iter().map(|item| entry(&scalar_text(item))).collect(),
        _ => Map::new(),
    }
}

/// Returns a single value as the text that Compose converts it to. Null is empty.
pub(super) fn scalar_text(value: &Value) -> Cow<'_, str> {
    match value {
        Value::String(text) => text.into(),
        Value::Null => "".into(),
        other => other.to_string().into(),
    }
}

/// Returns the text that Compose reads, or `None` if it has a variable, whose value is not known until the project
/// starts.
pub(super) fn literal(text: &str) -> Option<String> {
    let parts: Vec<&str> = text.split("$$").collect();
    parts.iter().all(|part| !part.contains('$')).then(|| parts.join("$"))
}

/// Returns whether a flag is on, or has a variable that could turn it on.
pub(super) fn may_be_true(value: &Value) -> bool {
    !["", "false", "no", "n", "off"].contains(&scalar_text(value).to_ascii_lowercase().as_str())
}
