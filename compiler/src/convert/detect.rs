//! Detects the format of a file from its content.

use std::path::Path;
use std::sync::Arc;

use egress_policy::document::{self, Node, Value};
use egress_policy::read::{self, Foreign, hosts, peek};
use egress_policy::{Code, Diagnostic, Diagnostics, Source};

use super::options::Format;

/// The content of a file, in the form that its format's reader needs.
pub enum Input {
    Lines,
    Documents(Vec<Node>),
}

pub fn detect(source: &Arc<Source>, from: Option<Format>) -> Result<(Format, Input), Diagnostic> {
    let lines = || {
        let detected = if hosts::first_line(source).is_some() { Format::Hosts } else { Format::List };
        Ok((from.unwrap_or(detected), Input::Lines))
    };
    let may_be_lines = matches!(from, None | Some(Format::List));
    let is_json = source.text().trim_start().starts_with(['{', '[']);
    if from == Some(Format::Hosts) || (may_be_lines && read::is_text(source) && !is_json) {
        return lines();
    }
    let extension =
        Path::new(source.name()).extension().map(|extension| extension.to_string_lossy().to_ascii_lowercase());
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
    let detected = documents.iter().find_map(format);
    let is_kubernetes = |format| matches!(format, Some(Format::Cilium | Format::NetworkPolicy));
    if from.is_some() && detected.is_some() && from != detected && !(is_kubernetes(from) && is_kubernetes(detected)) {
        let error = Diagnostic::error(
            Code::Conflict,
            format!("{} is not in the format that `--from` specifies", source.name()),
        );
        return Err(error.help("remove `--from`, so that the format is detected"));
    }
    match from.or(detected) {
        Some(format) => Ok((format, Input::Documents(documents))),
        None => Err(unknown(source)),
    }
}

fn format(document: &Node) -> Option<Format> {
    match Foreign::of(document) {
        Some(Foreign::Cilium) => Some(Format::Cilium),
        Some(Foreign::NetworkPolicy) => Some(Format::NetworkPolicy),
        Some(Foreign::SandboxRuntime) => Some(Format::SandboxRuntime),
        Some(Foreign::GhAw) => Some(Format::GhAw),
        Some(Foreign::HardenRunner) => Some(Format::HardenRunner),
        Some(Foreign::Aws) => Some(Format::Aws),
        Some(Foreign::GitHub) => Some(Format::GitHub),
        _ => {
            (matches!(document.value, Value::List(_)) || peek(document, "allowList").is_some()).then_some(Format::List)
        }
    }
}

fn unknown(source: &Arc<Source>) -> Diagnostic {
    if !read::policies(source, &mut Diagnostics::default()).is_empty() {
        let error = Diagnostic::error(Code::Unsupported, format!("{} is already a policy", source.name()));
        return error.help("the other commands read it without conversion");
    }
    let error =
        Diagnostic::error(Code::Unsupported, format!("{} is not in a format that can be converted", source.name()));
    error.help("`egress-compile convert --help` lists the supported formats")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_format_is_detected_from_its_content() {
        for (text, expected) in [
            ("a.test\nb.test:443\n", Format::List),
            ("[\"a.test\"]", Format::List),
            ("# Ads\n0.0.0.0 a.test\n", Format::Hosts),
            ("{apiVersion: networking.k8s.io/v1, kind: NetworkPolicy}", Format::NetworkPolicy),
            ("{apiVersion: cilium.io/v2, kind: CiliumNetworkPolicy}", Format::Cilium),
            ("{network: {allowedDomains: []}}", Format::SandboxRuntime),
            ("{network: {allowDomains: []}}", Format::GhAw),
            ("{prefixes: []}", Format::Aws),
            ("{git: [198.51.100.0/24]}", Format::GitHub),
        ] {
            assert_eq!(
                detect(&Source::new("input", text), None).ok().map(|(format, _)| format),
                Some(expected),
                "{text}"
            );
        }
    }
}
