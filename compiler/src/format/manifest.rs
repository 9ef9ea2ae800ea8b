//! A Kubernetes object that the compiler generates, and how a list of them is printed.

use egress_policy::printable;
use serde_json::{Value, json};

use super::{key_order, yaml};

/// How Kubernetes objects are printed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
pub enum Format {
    #[default]
    Yaml,
    Json,
}

/// One Kubernetes object, and the comment that is printed above it in YAML.
#[derive(Clone, Debug, PartialEq)]
pub struct Manifest {
    pub comment: Option<String>,
    pub object: Value,
}

impl Manifest {
    /// Serializes a typed object, with its keys in the order in which people write them.
    pub(crate) fn new(comment: impl Into<String>, object: &impl serde::Serialize) -> Self {
        Self { comment: Some(comment.into()), object: key_order::object_to_json(object) }
    }
}

/// Prints objects as a YAML stream, or as one JSON `List`.
pub fn to_text<'a>(manifests: impl IntoIterator<Item = &'a Manifest>, format: Format) -> String {
    if format == Format::Json {
        return to_json_list(manifests.into_iter().map(|manifest| &manifest.object));
    }
    let mut text = String::new();
    for manifest in manifests {
        // Every document starts with a separator, so that two outputs can be concatenated.
        text.push_str("---\n");
        if let Some(comment) = &manifest.comment {
            text.extend(["# ", &printable(comment), "\n"]);
        }
        text.push_str(&yaml::to_string(&manifest.object));
    }
    text
}

pub(super) fn to_json_list<'a>(objects: impl Iterator<Item = &'a Value>) -> String {
    format!("{:#}\n", json!({"apiVersion": "v1", "kind": "List", "items": objects.collect::<Vec<_>>()}))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn line_break_in_a_comment_cannot_start_yaml() {
        let manifest = Manifest { comment: Some("note\nkind: Secret".to_owned()), object: json!({"kind": "Pod"}) };
        let text = to_text([&manifest], Format::Yaml);
        assert_eq!(text.lines().filter(|line| !line.starts_with('#')).collect::<Vec<_>>(), ["---", "kind: Pod"]);
    }
}
