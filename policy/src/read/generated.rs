//! Finds the compiled policies in what `egress-compile` generated, or in what kubectl printed of it.

use std::sync::Arc;

use super::allowlist::is_text;
use super::compiled::{compiled, is_compiled};
use super::fields::peek;
use super::foreign::items;
use super::value;
use crate::diagnostics::{Code, Diagnostic, Diagnostics, Located, Source};
use crate::model::CompiledPolicy;
use crate::names::labels;
use crate::syntax::{Node, document};

/// The label whose value is a policy's name, on its objects and by default on its pods.
pub const POLICY_LABEL: &str = "egress-policy";
/// The key of the compiled policy in its ConfigMap.
pub const POLICY_KEY: &str = "policy.json";
/// Every compiled policy has this key, so only a file with this text, or with a Kubernetes list, needs a closer look.
const VERSION_KEY: &str = "formatVersion";

/// Returns the compiled policies of a source, whether they are whole documents or in ConfigMaps. Other Kubernetes
/// objects are skipped. Returns `None` if the source has no compiled policy.
pub fn compiled_policies(source: &Arc<Source>, diagnostics: &mut Diagnostics) -> Option<Vec<CompiledPolicy>> {
    if is_text(source) || ![VERSION_KEY, "List"].iter().any(|word| source.text().contains(word)) {
        return None;
    }
    let documents = document::parse_manifests(source).ok()?;
    let has_documents = !documents.is_empty();
    let documents: Vec<&Node> = documents.iter().flat_map(list_items).collect();
    // kubectl prints an empty list for a namespace in which nothing is deployed yet.
    if documents.is_empty() && has_documents {
        return Some(Vec::new());
    }
    if !documents.iter().any(|document| is_compiled(document) || policy_text(document).is_some()) {
        return None;
    }
    let read_one = |document: &Node| match policy_text(document) {
        Some(text) => from_config_map(document, text, diagnostics),
        None if is_compiled(document) => compiled(document, diagnostics),
        None if peek(document, "kind").is_some() => None,
        None => {
            let error = Diagnostic::error(Code::Conflict, "this is neither a compiled policy nor a Kubernetes object");
            let help = "keep the compiler's output and the policies that you write in separate files";
            diagnostics.take(Err(error.at(&document.location, "").help(help)))
        }
    };
    Some(documents.into_iter().filter_map(read_one).collect())
}

fn text_at<'a>(node: &'a Node, keys: &[&str]) -> Option<&'a str> {
    keys.iter().try_fold(node, |node, key| peek(node, key))?.as_str()
}

/// Returns the items of a Kubernetes list, and any other document as it is.
fn list_items(document: &Node) -> &[Node] {
    match text_at(document, &["kind"]) {
        Some("List") => items(peek(document, "items")),
        _ => std::slice::from_ref(document),
    }
}

/// Returns the text of the compiled policy, if the object is a policy's ConfigMap.
fn policy_text(object: &Node) -> Option<&str> {
    let text = text_at(object, &["data", POLICY_KEY]).filter(|_| text_at(object, &["kind"]) == Some("ConfigMap"))?;
    (text.contains(VERSION_KEY) || text_at(object, &["metadata", "labels", POLICY_LABEL]).is_some()).then_some(text)
}

fn from_config_map(object: &Node, text: &str, diagnostics: &mut Diagnostics) -> Option<CompiledPolicy> {
    let name = text_at(object, &["metadata", "name"]).unwrap_or(POLICY_KEY);
    let source = Source::new(format!("{}#{name}", object.location.source.name()), text);
    let documents = diagnostics.take(document::parse(&source))?;
    let mut compiled = match documents.as_slice() {
        [document] if is_compiled(document) => compiled(document, diagnostics)?,
        _ => {
            let message = format!("`{POLICY_KEY}` in the ConfigMap `{name}` is not a compiled policy");
            let error = Diagnostic::error(Code::WrongType, message).at(&source.locate(0..0), "");
            return diagnostics.take(Err(error.help("generate the ConfigMap again with `egress-compile`")));
        }
    };
    // The policy applies in the namespace of its objects, which `inject` or kubectl may have chosen.
    if let Some(node) = peek(object, "metadata").and_then(|metadata| peek(metadata, "namespace"))
        && node.as_str().is_some_and(|namespace| !namespace.is_empty())
    {
        let value = value::parsed(node, diagnostics, labels::dns_label)?;
        compiled.policy.namespace = Some(Located { value, location: node.location.clone() });
    }
    Some(compiled)
}
