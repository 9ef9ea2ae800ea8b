//! Parses JSON and YAML into a tree that records where each value was written.
//!
//! Scalars keep their text. The reader of each key then decides what `1.10` or `no` means, instead of YAML's type
//! guessing.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use granit_parser::{ErrorKind, Event, Parser, ScalarStyle, Tag};

use super::decode::encoding_error;
use super::{json_comments, yaml11_compat};
use crate::diagnostics::{Code, Diagnostic, Location, Origin, Source};

const MAX_DEPTH: usize = 64;
/// The most that aliases may add to one input, counted as bytes of text plus [`NODE_WEIGHT`] for each value.
const MAX_ALIASED: usize = 64 << 20;
const NODE_WEIGHT: usize = 32;
/// This is enough for the maximum number of rules, each with several keys and ports.
const MAX_NODES: usize = 3_000_000;

/// A JSON or YAML value with its location.
#[derive(Clone, Debug)]
pub struct Node {
    pub value: Value,
    pub location: Location,
}

#[derive(Clone, Debug)]
pub enum Value {
    Null,
    /// `plain` is false for quoted and block scalars, which are strings unless a tag says otherwise.
    Scalar {
        text: Box<str>,
        plain: bool,
    },
    List(Arc<[Node]>),
    /// The keys and values in their written order, including repeated keys.
    Map(Arc<[(Node, Node)]>),
}

impl Node {
    pub fn is_null(&self) -> bool {
        matches!(self.value, Value::Null)
    }

    /// Returns the location of the value's first line, to point at a list or a map without quoting all of it.
    pub(crate) fn first_line(&self) -> Location {
        let (span, text) = (&self.location.span, self.location.text());
        self.location.source.locate(span.start..span.start + text.find('\n').unwrap_or(text.len()))
    }

    /// Returns a scalar's text, without leading and trailing whitespace.
    pub fn as_str(&self) -> Option<&str> {
        match &self.value {
            Value::Scalar { text, .. } => Some(text.trim()),
            _ => None,
        }
    }
}

/// A value with its size and height once every alias in it is expanded.
#[derive(Clone)]
struct MeasuredNode {
    node: Node,
    weight: usize,
    height: usize,
}

/// A list or map that has not ended yet.
struct OpenCollection {
    is_map: bool,
    start: usize,
    anchor: usize,
    children: Vec<Node>,
    weight: usize,
    height: usize,
}

impl OpenCollection {
    fn close(self, source: &Arc<Source>, closer: Range<usize>) -> MeasuredNode {
        // A block collection has no closing token: it ends with its last child.
        let flow = matches!(source.text().get(closer.start..=closer.start), Some("]" | "}"));
        let last_child = self.children.last().map_or(self.start, |child| child.location.span.end);
        let location = source.locate(self.start..if flow { closer.start + 1 } else { last_child });
        let value = if self.is_map {
            let mut children = self.children.into_iter();
            Value::Map(std::iter::from_fn(|| children.next().zip(children.next())).collect())
        } else {
            Value::List(self.children.into())
        };
        MeasuredNode { node: Node { value, location }, weight: self.weight, height: self.height + 1 }
    }
}

/// Parses every document of a YAML stream, leaving out the blank ones. JSON is read as YAML, and may have comments.
pub fn parse(source: &Arc<Source>) -> Result<Vec<Node>, Diagnostic> {
    parse_with(source, |tag| matches!(tag.core_suffix(), Some("str" | "int" | "bool" | "seq" | "map")))
}

/// Parses Kubernetes manifests. Unlike [`parse`], it accepts the tags and the YAML 1.1 syntax that kubectl accepts.
///
/// If such syntax had to be rewritten, the locations refer to a rewritten copy of the source with the same line
/// numbers.
pub fn parse_manifests(source: &Arc<Source>) -> Result<Vec<Node>, Diagnostic> {
    // kubectl ignores a tag that it does not know. It decodes `!!binary`, which this parser cannot do.
    let accepts_tag = |tag: &Tag| standard_name(tag).is_none_or(|name| name != "binary");
    match parse_with(source, accepts_tag) {
        Err(error) if error.code == Code::Syntax => {
            let rewritten = yaml11_compat::to_yaml_1_2(source.text());
            parse_with(
                &Source::decoded(source.name(), &rewritten, source.has_replaced_bytes(), Origin::Text),
                accepts_tag,
            )
        }
        parsed => parsed,
    }
}

/// Returns the `name` of a standard tag, which is written `!!name`.
fn standard_name(tag: &Tag) -> Option<std::borrow::Cow<'_, str>> {
    tag.suffix_in_namespace("tag:yaml.org,2002:")
}

/// Returns whether a scalar with this tag is something other than a string, even in quotes.
fn is_typed(tag: &Tag) -> bool {
    standard_name(tag).is_some_and(|name| ["int", "bool", "float", "null", "merge"].contains(&&*name))
}

fn parse_with(source: &Arc<Source>, accepts_tag: impl Fn(&Tag) -> bool) -> Result<Vec<Node>, Diagnostic> {
    let mut documents = Vec::new();
    let mut stack: Vec<OpenCollection> = Vec::new();
    let mut anchors: HashMap<usize, MeasuredNode> = HashMap::new();
    let (mut aliased, mut nodes) = (0, 0);
    let uncommented = json_comments::replace_with_spaces(source.text());
    for event in Parser::new_from_str(uncommented.as_deref().unwrap_or(source.text())) {
        let (event, span) = event.map_err(|error| syntax_error(source, &error))?;
        let span = span.byte_range().unwrap_or_default();
        let here = source.locate(span.clone());
        let limit = |message: &str, help: &str| Diagnostic::error(Code::Limit, message).at(&here, "").help(help);

        if let Some(tag) = event.tag().filter(|tag| !accepts_tag(tag)) {
            let error = Diagnostic::error(Code::Syntax, format!("the YAML tag `{}` is not supported", tag.original()));
            return Err(error.at(&here, "").help("remove it; a `!` does not negate a value"));
        }
        let (done, anchor) = match event {
            Event::Scalar { ref value, .. } if source.has_replaced_bytes() && value.contains('\u{fffd}') => {
                return Err(encoding_error(&here));
            }
            Event::Scalar { value, style, anchor_id, ref tag, .. } => {
                let plain = tag.as_ref().map_or(matches!(style, ScalarStyle::Plain { .. }), |tag| is_typed(tag));
                let weight = value.len() + NODE_WEIGHT;
                let value = match &*value {
                    "" | "~" | "null" | "Null" | "NULL" if plain => Value::Null,
                    text => Value::Scalar { text: text.into(), plain },
                };
                (MeasuredNode { node: Node { value, location: here.clone() }, weight, height: 0 }, anchor_id)
            }
            Event::SequenceStart { anchor_id: anchor, .. } | Event::MappingStart { anchor_id: anchor, .. } => {
                if stack.len() == MAX_DEPTH {
                    return Err(too_deep(&here));
                }
                let is_map = matches!(event, Event::MappingStart { .. });
                stack.push(OpenCollection {
                    is_map,
                    start: span.start,
                    anchor,
                    children: Vec::new(),
                    weight: NODE_WEIGHT,
                    height: 0,
                });
                continue;
            }
            Event::SequenceEnd { .. } | Event::MappingEnd { .. } => match stack.pop() {
                Some(open) => {
                    let anchor = open.anchor;
                    (open.close(source, span), anchor)
                }
                None => continue,
            },
            Event::Alias { anchor_id, .. } => {
                let cycle = || {
                    limit(
                        "an alias refers to the value that contains it",
                        "write the value itself instead of the alias",
                    )
                };
                let target = anchors.get(&anchor_id).ok_or_else(cycle)?;
                aliased += target.weight;
                if aliased > MAX_ALIASED {
                    return Err(limit("YAML aliases expand to too much data", "use fewer nested aliases"));
                }
                if stack.len() + target.height > MAX_DEPTH {
                    return Err(too_deep(&here));
                }
                (MeasuredNode { node: Node { location: here.clone(), ..target.node.clone() }, ..*target }, 0)
            }
            _ => continue,
        };
        nodes += 1;
        if nodes > MAX_NODES {
            return Err(limit("the input contains more than 3,000,000 values", "split it into several files"));
        }
        if anchor != 0 {
            anchors.insert(anchor, done.clone());
        }
        match stack.last_mut() {
            Some(parent) => {
                parent.weight += done.weight;
                parent.height = parent.height.max(done.height);
                parent.children.push(done.node);
            }
            None if done.node.is_null() && !matches!(done.node.location.text(), "~" | "null" | "Null" | "NULL") => {}
            None => documents.push(done.node),
        }
    }
    Ok(documents)
}

fn too_deep(location: &Location) -> Diagnostic {
    Diagnostic::error(Code::Limit, "values are nested more than 64 deep").at(location, "").help("flatten the document")
}

fn syntax_error(source: &Arc<Source>, error: &granit_parser::ScanError) -> Diagnostic {
    let text = source.text();
    let offset = error.marker().byte_offset().unwrap_or(text.len()).min(text.trim_end().len());
    // The scanner reads ahead, so it can reach its own depth limit before the events reach `MAX_DEPTH`.
    if matches!(error.kind(), ErrorKind::RecursionLimitExceeded) {
        return too_deep(&source.locate(offset..offset));
    }
    let rest = text.get(offset..).unwrap_or_default();
    let line = text.get(source.line_at(offset).1).unwrap_or_default();
    let has_line = |start: &str| text.lines().any(|line| line.trim_start().starts_with(start));
    let help = if has_line("```") {
        "remove the lines of ``` that Markdown puts around code"
    } else if (has_line("//") || has_line("/*")) && json_comments::replace_with_spaces(text).is_none() {
        "a comment starts with `#` in YAML; `//` works only in JSON, where every key and string \
            is in double quotes"
    } else if rest.starts_with('@') {
        "put a domain set in quotes: \"@pypi\""
    } else if text.contains(":\u{a0}") || text.contains("\n\u{a0}") {
        "the file has no-break spaces (U+00A0), as text copied from a web page does; replace them with plain spaces"
    } else if rest.starts_with('*') || rest.starts_with('.') || line.contains(" *.") {
        "YAML reads a leading `*` as an alias; put a wildcard in quotes: \"*.example.com\""
    } else if line.starts_with('\t') && !text.trim_start().starts_with(['{', '[']) {
        "indent YAML with spaces, not tabs"
    } else {
        "look here and just before for a missing comma, quote or bracket, or for uneven indentation"
    };
    let width = rest.chars().next().filter(|c| *c != '\n').map_or(0, char::len_utf8);
    Diagnostic::error(Code::Syntax, format!("not valid JSON or YAML: {}", error.info()))
        .at(&source.locate(offset..offset + width), "")
        .help(help)
}
