//! Reads a stream of Kubernetes objects as kubectl does, and writes it back without changing what it means.

mod yaml11;

use std::ops::Range;
use std::sync::Arc;

use egress_policy::document::{self, Node, Value as Yaml};
use egress_policy::{Code, Diagnostic, Diagnostics, Location, Source};
use serde_json::Value;

use crate::json::text;
use crate::render::{self, Format, Manifest};

/// An object that was read.
pub(crate) struct Document {
    pub object: Value,
    /// Whether `object` no longer says what the text says.
    pub edited: bool,
    node: Node,
    /// Its text with its comments, if that can stand alone in a YAML stream.
    written: Option<String>,
}

/// An object to write.
pub(crate) enum Entry {
    Read(Document),
    Generated(Manifest),
}

impl Document {
    /// Where the value at a JSON pointer was written, or else the nearest value around it.
    pub fn locate(&self, pointer: &str) -> Location {
        let (mut node, mut start) = (&self.node, self.node.location.span.start);
        for step in pointer.split('/').skip(1).map(|step| step.replace("~1", "/").replace("~0", "~")) {
            let found = match &node.value {
                Yaml::List(items) => step.parse().ok().and_then(|index: usize| items.get(index)).map(|it| (it, it)),
                _ => entry(node, &step),
            };
            let Some((key, value)) = found else { break };
            (node, start) = (value, key.location.span.start);
        }
        let source = &node.location.source;
        let whole = source.text().get(start..node.location.span.end).unwrap_or_default();
        source.locate(start..start + whole.find('\n').unwrap_or(whole.len()))
    }

    /// Sets `metadata.namespace`. The text keeps its comments if one more line in it says the same.
    pub fn set_namespace(&mut self, namespace: &str) {
        let Some(metadata) = self.object.get_mut("metadata").and_then(Value::as_object_mut) else { return };
        metadata.insert("namespace".to_owned(), namespace.into());
        let amended = self.written.as_deref().and_then(|written| with_namespace_line(written, namespace));
        let says_the_same = |text: &String| {
            let documents = read(&Source::new("", text), &mut Diagnostics::default());
            matches!(documents.as_slice(), [only] if only.object == self.object)
        };
        match amended.filter(says_the_same) {
            Some(amended) => self.written = Some(amended),
            None => self.edited = true,
        }
    }

    fn to_yaml(&self) -> String {
        let written = self.written.as_deref();
        if let Some(written) = written.filter(|_| !self.edited) {
            return format!("---\n{written}{}", if written.ends_with('\n') { "" } else { "\n" });
        }
        let lines = written.unwrap_or_default().split_inclusive('\n');
        let heading: String = lines.take_while(|line| line.starts_with('#')).collect();
        format!("---\n{heading}{}", render::yaml::to_string(&self.object))
    }
}

/// An object's YAML with the namespace as the first key of `metadata`, where that is written as a block.
fn with_namespace_line(written: &str, namespace: &str) -> Option<String> {
    let mut lines: Vec<&str> = written.split_inclusive('\n').collect();
    let below = lines.iter().position(|line| line.starts_with("metadata:"))? + 1;
    let first_key = lines.iter().skip(below).find(|line| !line.trim().is_empty() && !line.trim().starts_with('#'))?;
    let indent: String = first_key.chars().take_while(|it| *it == ' ').collect();
    let line = format!("{indent}namespace: {}\n", render::yaml::inline(&namespace.into()));
    lines.insert(below, &line);
    Some(lines.concat())
}

impl Entry {
    pub fn into_object(self) -> Value {
        match self {
            Self::Read(document) => document.object,
            Self::Generated(manifest) => manifest.object,
        }
    }
}

/// The key and the value of a map's entry.
pub(crate) fn entry<'a>(map: &'a Node, key: &str) -> Option<(&'a Node, &'a Node)> {
    let Yaml::Map(entries) = &map.value else { return None };
    entries.iter().rfind(|(name, _)| name.as_str() == Some(key)).map(|(name, value)| (name, value))
}

/// The objects of a source. A `List` gives its items.
pub(crate) fn read(source: &Arc<Source>, diagnostics: &mut Diagnostics) -> Vec<Document> {
    let is_json = |text: &str| text.trim_start().starts_with('{');
    if let Some((at, found)) = source.text().match_indices(['\u{85}', '\u{2028}', '\u{2029}']).next()
        && !is_json(source.text())
    {
        let error = Diagnostic::error(Code::Syntax, "kubectl takes this character for a line break, and others do not");
        let help = "write it as an escape in double quotes: \"\\u0085\", \"\\u2028\" or \"\\u2029\"";
        diagnostics.push(error.at(&source.locate(at..at + found.len()), "").help(help));
        return Vec::new();
    }
    let source = &separate_json_values(source);
    let Some(nodes) = diagnostics.take(document::parse_manifests(source)) else { return Vec::new() };
    // The nodes may be in a respelled copy, and what passes through keeps the text that it came with.
    let parsed_sections = sections(nodes.first().map_or("", |node| node.location.source.text()));
    let sections = sections(source.text());
    let mut documents = Vec::new();
    for node in nodes.iter().filter(|node| !node.is_null()) {
        let index = parsed_sections.partition_point(|section| section.end <= node.location.span.start);
        let written = sections.get(index).and_then(|section| source.text().get(section.clone()));
        let has_marker =
            |text: &str| text.lines().any(|line| ["---", "...", "%"].iter().any(|it| line.starts_with(it)));
        // kubectl reads some escapes of JSON only when the whole input is JSON.
        let written = written.filter(|text| !has_marker(text) && !is_json(text));
        if let Some(object) = diagnostics.take(yaml11::to_json(node)) {
            flatten(node, object, written, &mut documents, diagnostics);
        }
    }
    documents
}

/// kubectl reads JSON objects that follow one another, as jq prints them. YAML needs a `---` between them.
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

/// The stretches of text between lines of `---`.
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

fn flatten(node: &Node, object: Value, written: Option<&str>, into: &mut Vec<Document>, diagnostics: &mut Diagnostics) {
    let document = Document { object, edited: false, node: node.clone(), written: written.map(str::to_owned) };
    let (version, kind) = (text(&document.object, "/apiVersion"), text(&document.object, "/kind"));
    if version.is_empty() || kind.is_empty() {
        let error = Diagnostic::error(Code::MissingKey, "this is not a Kubernetes object").at(&document.locate(""), "");
        return diagnostics.push(error.help("an object has `apiVersion` and `kind`; a policy goes after `--policy`"));
    }
    let Some(items) = document.object.get("items").and_then(Value::as_array).filter(|_| kind.ends_with("List")) else {
        return into.push(document);
    };
    let nodes =
        if let Some(Yaml::List(nodes)) = entry(node, "items").map(|(_, it)| &it.value) { &**nodes } else { &[] };
    for (index, mut item) in items.iter().cloned().enumerate() {
        // The API server leaves the type off the items of a `DeploymentList`.
        if let Some(map) = item.as_object_mut().filter(|map| !map.contains_key("kind")) {
            map.shift_insert(0, "kind".into(), kind.trim_end_matches("List").into());
            map.shift_insert(0, "apiVersion".into(), version.into());
        }
        flatten(nodes.get(index).unwrap_or(node), item, None, into, diagnostics);
    }
}

/// A YAML stream, in which what was not edited keeps its text, or one JSON `List`.
pub(crate) fn to_text(entries: Vec<Entry>, format: Format) -> String {
    if format == Format::Json {
        let bare = |entry: Entry| Manifest { comment: None, object: entry.into_object() };
        return render::to_text(&entries.into_iter().map(bare).collect::<Vec<_>>(), format);
    }
    let yaml = |entry: &Entry| match entry {
        Entry::Read(document) => document.to_yaml(),
        Entry::Generated(manifest) => render::to_text([manifest], format),
    };
    entries.iter().map(yaml).collect()
}
