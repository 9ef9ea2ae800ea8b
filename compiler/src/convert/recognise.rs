//! Tells the kind of a file from its shape.

use std::path::Path;
use std::sync::Arc;

use egress_policy::document::{self, Node, Value};
use egress_policy::read::{self, Foreign, hosts, peek};
use egress_policy::{Code, Diagnostic, Diagnostics, Source};

use super::Kind;

pub enum Input {
    Lines,
    Documents(Vec<Node>),
}

pub fn recognise(source: &Arc<Source>, from: Option<Kind>) -> Result<(Kind, Input), Diagnostic> {
    let lines = || {
        let shown = if hosts::first_line(source).is_some() { Kind::Hosts } else { Kind::List };
        Ok((from.unwrap_or(shown), Input::Lines))
    };
    let may_be_lines = matches!(from, None | Some(Kind::List));
    let is_json = source.text().trim_start().starts_with(['{', '[']);
    if from == Some(Kind::Hosts) || (may_be_lines && read::is_text(source) && !is_json) {
        return lines();
    }
    let extension = Path::new(source.name()).extension().map(|it| it.to_string_lossy().to_ascii_lowercase());
    let is_structured = matches!(extension.as_deref(), Some("json" | "jsonc" | "yaml" | "yml"))
        || source
            .text()
            .lines()
            .any(|line| line.starts_with(['{', '[']) && !line.contains("]:") || line.starts_with("apiVersion:"));
    let documents = match document::parse_manifests(source) {
        Err(_) if may_be_lines && !is_structured => return lines(),
        parsed => parsed?,
    };
    if may_be_lines && documents.iter().all(|document| document.as_str().is_some()) {
        return lines();
    }
    let shown = documents.iter().find_map(kind);
    let is_kubernetes = |kind| matches!(kind, Some(Kind::Cilium | Kind::NetworkPolicy));
    if from.is_some() && shown.is_some() && from != shown && !(is_kubernetes(from) && is_kubernetes(shown)) {
        let error =
            Diagnostic::error(Code::Conflict, format!("{} is of another kind than `--from` says", source.name()));
        return Err(error.help("drop `--from`"));
    }
    match from.or(shown) {
        Some(kind) => Ok((kind, Input::Documents(documents))),
        None => Err(unknown(source)),
    }
}

fn kind(document: &Node) -> Option<Kind> {
    match Foreign::of(document) {
        Some(Foreign::Cilium) => Some(Kind::Cilium),
        Some(Foreign::NetworkPolicy) => Some(Kind::NetworkPolicy),
        Some(Foreign::SandboxRuntime) => Some(Kind::SandboxRuntime),
        Some(Foreign::GhAw) => Some(Kind::GhAw),
        Some(Foreign::HardenRunner) => Some(Kind::HardenRunner),
        Some(Foreign::Aws) => Some(Kind::Aws),
        Some(Foreign::GitHub) => Some(Kind::GitHub),
        _ => (matches!(document.value, Value::List(_)) || peek(document, "allowList").is_some()).then_some(Kind::List),
    }
}

fn unknown(source: &Arc<Source>) -> Diagnostic {
    if !read::policies(source, &mut Diagnostics::default()).is_empty() {
        let error = Diagnostic::error(Code::Unsupported, format!("{} is a policy already", source.name()));
        return error.help("every other command reads it as it is");
    }
    let error = Diagnostic::error(Code::Unsupported, format!("{} is of no kind that can be converted", source.name()));
    error.help("`egress-compile convert --help` lists the kinds")
}
