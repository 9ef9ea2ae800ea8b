//! Reads what `diff` and `explain` take: policies as their authors wrote them, or as the compiler wrote them.

use std::borrow::Cow;
use std::path::Path;
use std::sync::Arc;

use egress_policy::document::{self, Node};
use egress_policy::{Code, CompiledPolicy, Diagnostic, Diagnostics, Evaluator, Located, Policy, Source, read};
use egress_tiers::Profile;

use crate::compile::policy::{Defaults, compile, compile_without_warnings};
use crate::format::input::sources_or_generated;
use crate::spec::names::{POLICY_KEY, POLICY_LABEL};

/// Every compiled policy has this key, so only a file with this text, or with a Kubernetes list, needs a closer look.
const VERSION_KEY: &str = "formatVersion";

pub enum Input {
    Source(Box<Policy>),
    /// A compiled policy has its own tier, facts and layout, so no profile applies to it.
    Compiled(Box<CompiledPolicy>),
}

impl Input {
    /// Reads every policy in a file, in a folder, or on standard input.
    pub fn read(path: &Path, diagnostics: &mut Diagnostics) -> Vec<Self> {
        let mut inputs = Vec::new();
        for source in sources_or_generated(path, diagnostics) {
            match compiled_policies(&source, diagnostics) {
                Some(compiled) => inputs.extend(compiled.into_iter().map(Box::new).map(Self::Compiled)),
                None => inputs.extend(read::policies(&source, diagnostics).into_iter().map(Box::new).map(Self::Source)),
            }
        }
        inputs
    }

    pub fn policy(&self) -> &Policy {
        match self {
            Self::Source(policy) => policy,
            Self::Compiled(compiled) => &compiled.policy,
        }
    }

    pub fn is_compiled(&self) -> bool {
        matches!(self, Self::Compiled(_))
    }

    /// Returns the profile that describes this policy's cluster. A compiled policy brings its own facts and tier.
    pub fn profile<'a>(&self, given: &'a Profile) -> Cow<'a, Profile> {
        let Self::Compiled(compiled) = self else { return Cow::Borrowed(given) };
        let mut profile = given.clone();
        profile.facts = compiled.facts.clone();
        profile.default_tier = compiled.tier.name.clone();
        profile.tiers.insert(compiled.tier.name.clone(), compiled.tier.clone());
        Cow::Owned(profile)
    }

    /// Builds the evaluator, and reports only errors.
    pub fn evaluator(self, profile: &Profile, defaults: &Defaults, diagnostics: &mut Diagnostics) -> Option<Evaluator> {
        match self {
            Self::Source(policy) => compile_without_warnings(*policy, profile, defaults, diagnostics),
            Self::Compiled(compiled) => {
                diagnostics.take(in_namespace(*compiled, defaults.namespace.as_deref()).and_then(Evaluator::new))
            }
        }
    }

    /// Like [`Self::evaluator`], but also reports the warnings of a policy that is not compiled yet.
    pub fn evaluator_with_warnings(
        self,
        profile: &Profile,
        defaults: &Defaults,
        diagnostics: &mut Diagnostics,
    ) -> Option<Evaluator> {
        match self {
            Self::Source(policy) => compile(*policy, profile, defaults, diagnostics),
            Self::Compiled(_) => self.evaluator(profile, defaults, diagnostics),
        }
    }
}

/// Applies `--namespace` to a compiled policy.
fn in_namespace(mut compiled: CompiledPolicy, namespace: Option<&str>) -> Result<CompiledPolicy, Diagnostic> {
    let Some(namespace) = namespace else { return Ok(compiled) };
    let location = compiled.policy.location.clone();
    let own = compiled.policy.namespace.get_or_insert_with(|| Located { value: namespace.to_owned(), location });
    if own.value != namespace {
        let message = format!("`--namespace {namespace}` contradicts the compiled policy");
        return Err(Diagnostic::error(Code::Conflict, message).at(&own.location, "").help("remove the flag"));
    }
    Ok(compiled)
}

/// Returns the compiled policies of a source, whether they are whole documents or in ConfigMaps. Other Kubernetes
/// objects are skipped. Returns `None` if the source has no compiled policy.
fn compiled_policies(source: &Arc<Source>, diagnostics: &mut Diagnostics) -> Option<Vec<CompiledPolicy>> {
    if read::is_text(source) || ![VERSION_KEY, "List"].iter().any(|word| source.text().contains(word)) {
        return None;
    }
    let documents = document::parse_manifests(source).ok()?;
    let has_documents = !documents.is_empty();
    let documents: Vec<&Node> = documents.iter().flat_map(list_items).collect();
    // kubectl prints an empty list for a namespace in which nothing is deployed yet.
    if documents.is_empty() && has_documents {
        return Some(Vec::new());
    }
    if !documents.iter().any(|document| read::is_compiled(document) || policy_text(document).is_some()) {
        return None;
    }
    let read_one = |document: &Node| match policy_text(document) {
        Some(text) => from_config_map(document, text, diagnostics),
        None if read::is_compiled(document) => read::compiled(document, diagnostics),
        None if read::peek(document, "kind").is_some() => None,
        None => {
            let error = Diagnostic::error(Code::Conflict, "this is neither a compiled policy nor a Kubernetes object");
            let help = "keep the compiler's output and the policies that you write in separate files";
            diagnostics.take(Err(error.at(&document.location, "").help(help)))
        }
    };
    Some(documents.into_iter().filter_map(read_one).collect())
}

fn text_at<'a>(node: &'a Node, keys: &[&str]) -> Option<&'a str> {
    keys.iter().try_fold(node, |node, key| read::peek(node, key))?.as_str()
}

/// Returns the items of a Kubernetes list, and any other document as it is.
fn list_items(document: &Node) -> &[Node] {
    match text_at(document, &["kind"]) {
        Some("List") => read::items(read::peek(document, "items")),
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
        [document] if read::is_compiled(document) => read::compiled(document, diagnostics)?,
        _ => {
            let message = format!("`{POLICY_KEY}` in the ConfigMap `{name}` is not a compiled policy");
            let error = Diagnostic::error(Code::WrongType, message).at(&source.locate(0..0), "");
            return diagnostics.take(Err(error.help("generate the ConfigMap again with `egress-compile`")));
        }
    };
    // The policy applies in the namespace of its objects, which `inject` or kubectl may have chosen.
    if let Some(node) = read::peek(object, "metadata").and_then(|metadata| read::peek(metadata, "namespace"))
        && node.as_str().is_some_and(|namespace| !namespace.is_empty())
    {
        let value = read::value::parsed(node, diagnostics, egress_policy::labels::dns_label)?;
        compiled.policy.namespace = Some(Located { value, location: node.location.clone() });
    }
    Some(compiled)
}
