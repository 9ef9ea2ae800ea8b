//! Reads a stream of Kubernetes objects as kubectl does, and writes it back without changing what it means.

use std::ops::Range;
use std::sync::Arc;

use egress_policy::document::{self, Node, Value as Yaml};
use egress_policy::{Code, Diagnostic, Diagnostics, Location, Source};
use serde_json::Value;

use super::json::text;
use super::manifest::{self, Format, Manifest};
use super::{yaml, yaml11};

/// A Kubernetes object that was read from the input.
pub(crate) struct Document {
    pub object: Value,
    /// Whether `object` was changed after it was read, so that its original text cannot be printed.
    pub edited: bool,
    node: Node,
    /// The object's text with its comments, if that text is valid as a document of a YAML stream.
    original_text: Option<String>,
}

/// An object in the output.
pub(crate) enum Entry {
    Read(Document),
    Generated(Manifest),
}

impl Document {
    /// Returns the location of the value at a JSON pointer, or of the nearest enclosing value that exists.
    pub fn locate(&self, pointer: &str) -> Location {
        let (mut node, mut start) = (&self.node, self.node.location.span.start);
        for step in pointer.split('/').skip(1).map(|step| step.replace("~1", "/").replace("~0", "~")) {
            let found = match &node.value {
                Yaml::List(items) => {
                    step.parse().ok().and_then(|index: usize| items.get(index)).map(|item| (item, item))
                }
                _ => entry(node, &step),
            };
            let Some((key, value)) = found else { break };
            (node, start) = (value, key.location.span.start);
        }
        let source = &node.location.source;
        let whole = source.text().get(start..node.location.span.end).unwrap_or_default();
        source.locate(start..start + whole.find('\n').unwrap_or(whole.len()))
    }

    /// Sets `metadata.namespace`. The original text and its comments are kept if adding one line to it is enough.
    pub fn set_namespace(&mut self, namespace: &str) {
        let Some(metadata) = self.object.get_mut("metadata").and_then(Value::as_object_mut) else { return };
        metadata.insert("namespace".to_owned(), namespace.into());
        let amended =
            self.original_text.as_deref().and_then(|original_text| with_namespace_line(original_text, namespace));
        let parses_to_the_object = |text: &String| {
            let documents = read(&Source::new("", text), &mut Diagnostics::default());
            matches!(documents.as_slice(), [only] if only.object == self.object)
        };
        match amended.filter(parses_to_the_object) {
            Some(amended) => self.original_text = Some(amended),
            None => self.edited = true,
        }
    }

    fn to_yaml(&self) -> String {
        let original_text = self.original_text.as_deref();
        if let Some(original_text) = original_text.filter(|_| !self.edited) {
            return format!("---\n{original_text}{}", if original_text.ends_with('\n') { "" } else { "\n" });
        }
        let lines = original_text.unwrap_or_default().split_inclusive('\n');
        let heading: String = lines.take_while(|line| line.starts_with('#')).collect();
        format!("---\n{heading}{}", yaml::to_string(&self.object))
    }
}

/// Inserts the namespace as the first key of `metadata`, if `metadata` is written in block style.
fn with_namespace_line(original_text: &str, namespace: &str) -> Option<String> {
    let mut lines: Vec<&str> = original_text.split_inclusive('\n').collect();
    let below = lines.iter().position(|line| line.starts_with("metadata:"))? + 1;
    let first_key = lines.iter().skip(below).find(|line| !line.trim().is_empty() && !line.trim().starts_with('#'))?;
    let indent: String = first_key.chars().take_while(|c| *c == ' ').collect();
    let line = format!("{indent}namespace: {}\n", yaml::inline(&namespace.into()));
    lines.insert(below, &line);
    Some(lines.concat())
}

impl Entry {
    pub fn object(&self) -> &Value {
        match self {
            Self::Read(document) => &document.object,
            Self::Generated(manifest) => &manifest.object,
        }
    }

    pub fn into_object(self) -> Value {
        match self {
            Self::Read(document) => document.object,
            Self::Generated(manifest) => manifest.object,
        }
    }
}

/// Returns the key and the value of a map's entry.
pub(crate) fn entry<'a>(map: &'a Node, key: &str) -> Option<(&'a Node, &'a Node)> {
    let Yaml::Map(entries) = &map.value else { return None };
    entries.iter().rfind(|(name, _)| name.as_str() == Some(key)).map(|(name, value)| (name, value))
}

/// Reads the objects of a source. A `List` is replaced by its items.
pub(crate) fn read(source: &Arc<Source>, diagnostics: &mut Diagnostics) -> Vec<Document> {
    let is_json = |text: &str| text.trim_start().starts_with('{');
    if let Some((at, found)) = source.text().match_indices(['\u{85}', '\u{2028}', '\u{2029}']).next()
        && !is_json(source.text())
    {
        let error = Diagnostic::error(
            Code::Syntax,
            "kubectl treats this character as a line break, but other YAML parsers do not",
        );
        let help = "write it as an escape in double quotes: \"\\u0085\", \"\\u2028\" or \"\\u2029\"";
        diagnostics.push(error.at(&source.locate(at..at + found.len()), "").help(help));
        return Vec::new();
    }
    let source = &separate_json_values(source);
    let Some(nodes) = diagnostics.take(document::parse_manifests(source)) else { return Vec::new() };
    // The nodes may point into a copy that was rewritten for YAML 1.1, while unchanged objects keep their original
    // text.
    let parsed_sections = sections(nodes.first().map_or("", |node| node.location.source.text()));
    let sections = sections(source.text());
    let mut documents = Vec::new();
    for node in nodes.iter().filter(|node| !node.is_null()) {
        let index = parsed_sections.partition_point(|section| section.end <= node.location.span.start);
        let original_text = sections.get(index).and_then(|section| source.text().get(section.clone()));
        let has_marker =
            |text: &str| text.lines().any(|line| ["---", "...", "%"].iter().any(|marker| line.starts_with(marker)));
        // kubectl reads some escapes of JSON only when the whole input is JSON.
        let original_text = original_text.filter(|text| !has_marker(text) && !is_json(text));
        if let Some(object) = diagnostics.take(yaml11::to_json(node)) {
            flatten(node, object, original_text, &mut documents, diagnostics);
        }
    }
    documents
}

/// kubectl accepts consecutive JSON objects, as jq prints them. The YAML parser needs a `---` between them.
fn separate_json_values(source: &Arc<Source>) -> Arc<Source> {
    let text = source.text();
    if !text.trim_start().starts_with('{') {
        return Arc::clone(source);
    }
    let mut values = serde_json::Deserializer::from_str(text).into_iter::<serde::de::IgnoredAny>();
    let (mut parts, mut start) = (Vec::new(), 0);
    while let Some(value) = values.next() {
        if value.is_err() {
            return Arc::clone(source);
        }
        parts.extend(text.get(start..values.byte_offset()).map(|part| part.strip_prefix('\n').unwrap_or(part)));
        start = values.byte_offset();
    }
    if parts.len() > 1 { Source::new(source.name(), &parts.join("\n--- ")) } else { Arc::clone(source) }
}

/// Returns the ranges of text between the `---` lines.
fn sections(text: &str) -> Vec<Range<usize>> {
    let (mut sections, mut start, mut offset) = (Vec::new(), 0, 0);
    for line in text.split_inclusive('\n') {
        let rest = line.strip_prefix("---");
        if rest.is_some_and(|rest| rest.trim().is_empty() || rest.trim_start().starts_with('#')) {
            sections.push(start..offset);
            start = offset + line.len();
        }
        offset += line.len();
    }
    sections.push(start..offset);
    sections
}

fn flatten(
    node: &Node,
    object: Value,
    original_text: Option<&str>,
    into: &mut Vec<Document>,
    diagnostics: &mut Diagnostics,
) {
    let document =
        Document { object, edited: false, node: node.clone(), original_text: original_text.map(str::to_owned) };
    let (version, kind) = (text(&document.object, "/apiVersion"), text(&document.object, "/kind"));
    if version.is_empty() || kind.is_empty() {
        let error = Diagnostic::error(Code::MissingKey, "this is not a Kubernetes object").at(&document.locate(""), "");
        return diagnostics.push(error.help("an object has `apiVersion` and `kind`; a policy goes after `--policy`"));
    }
    let Some(items) = document.object.get("items").and_then(Value::as_array).filter(|_| kind.ends_with("List")) else {
        return into.push(document);
    };
    let nodes =
        if let Some(Yaml::List(nodes)) = entry(node, "items").map(|(_, items)| &items.value) { &**nodes } else { &[] };
    for (index, mut item) in items.iter().cloned().enumerate() {
        // The API server leaves the type off the items of a `DeploymentList`.
        if let Some(map) = item.as_object_mut().filter(|map| !map.contains_key("kind")) {
            map.shift_insert(0, "kind".into(), kind.trim_end_matches("List").into());
            map.shift_insert(0, "apiVersion".into(), version.into());
        }
        flatten(nodes.get(index).unwrap_or(node), item, None, into, diagnostics);
    }
}

/// Prints a YAML stream, in which unchanged objects keep their original text, or one JSON `List`.
pub(crate) fn to_text(entries: &[Entry], format: Format) -> String {
    if format == Format::Json {
        return manifest::to_json_list(entries.iter().map(Entry::object));
    }
    let yaml = |entry: &Entry| match entry {
        Entry::Read(document) => document.to_yaml(),
        Entry::Generated(manifest) => manifest::to_text([manifest], format),
    };
    entries.iter().map(yaml).collect()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn documents(text: &str) -> Vec<Document> {
        let mut diagnostics = Diagnostics::default();
        let documents = read(&Source::new("input.yaml", text), &mut diagnostics);
        assert_eq!(diagnostics.errors(), 0);
        documents
    }

    #[test]
    fn scalars_have_the_meaning_that_kubectl_gives_them() {
        let pod = documents("{apiVersion: v1, kind: Pod, values: [yes, 'yes', 0644, 0x10, 1_000, 1.0, 1.5, 1.2.3]}");
        assert_eq!(pod[0].object["values"], json!([true, "yes", 420, 16, 1000, 1, 1.5, "1.2.3"]));
    }

    #[test]
    fn items_of_a_typed_list_get_their_kind() {
        let items = documents(r#"{"apiVersion": "apps/v1", "kind": "DeploymentList", "items": [{"spec": {}}]}"#);
        assert_eq!(items[0].object, json!({"apiVersion": "apps/v1", "kind": "Deployment", "spec": {}}));
    }

    #[test]
    fn setting_the_namespace_keeps_the_comments() {
        let mut secret = documents("apiVersion: v1\nkind: Secret\nmetadata:\n  name: a # kept\n").remove(0);
        secret.set_namespace("team");
        let expected = "---\napiVersion: v1\nkind: Secret\nmetadata:\n  namespace: team\n  name: a # kept\n";
        assert_eq!(to_text(&[Entry::Read(secret)], Format::Yaml), expected);
    }
}
