//! Detects the format of a file from its content.

use std::path::Path;
use std::sync::Arc;

use egress_policy::document::{self, Node, Value};
use egress_policy::read::{self, Foreign, hosts, items, peek};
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
    match (from, Foreign::squid_line(source)) {
        (Some(Format::Squid), _) | (None, Some(_)) => return Ok((Format::Squid, Input::Lines)),
        (Some(_), Some(_)) => return Err(other_format(source)),
        (_, None) => {}
    }
    let may_be_lines = matches!(from, None | Some(Format::List | Format::GhAw));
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
    // A list of objects may mix formats, just as a file may.
    let objects = documents.iter().flat_map(|document| items(peek(document, "items")).iter().chain([document]));
    let found: Vec<Format> = objects.filter_map(format).collect();
    let fits = |from: Format| {
        found.iter().any(|found| *found == from || (found.is_network_policy() && from.is_network_policy()))
    };
    if from.is_some_and(|from| !found.is_empty() && !fits(from)) {
        return Err(other_format(source));
    }
    // A ServiceEntry does not add to what the CNI allows, so the network policies of a file come first.
    let detected = found.iter().find(|found| found.is_network_policy()).or(found.first()).copied();
    match from.or(detected).or_else(|| documents.iter().any(is_template).then_some(Format::AgentSandbox)) {
        Some(format) => Ok((format, Input::Documents(documents))),
        None => Err(unknown(source)),
    }
}

/// A SandboxTemplate without network settings is in a known format, although it restricts nothing.
fn is_template(document: &Node) -> bool {
    peek(document, "kind").and_then(Node::as_str) == Some("SandboxTemplate")
}

fn other_format(source: &Source) -> Diagnostic {
    let error =
        Diagnostic::error(Code::Conflict, format!("{} is not in the format that `--from` specifies", source.name()));
    error.help("remove `--from`, so that the format is detected")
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
        Some(Foreign::Azure) => Some(Format::Azure),
        Some(Foreign::Istio) => Some(Format::Istio),
        Some(Foreign::AgentSandbox) => Some(Format::AgentSandbox),
        Some(Foreign::Sandbox0Template) => Some(Format::Sandbox0),
        Some(Foreign::OpenShell) => Some(Format::OpenShell),
        Some(Foreign::Smokescreen) => Some(Format::Smokescreen),
        Some(Foreign::IronProxy) => Some(Format::IronProxy),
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
            ("{values: [{properties: {addressPrefixes: []}}]}", Format::Azure),
            ("{kind: ServiceEntry}", Format::Istio),
            ("{kind: ServiceEntry}\n---\n{kind: NetworkPolicy}", Format::NetworkPolicy),
            ("{kind: List, items: [{kind: ServiceEntry}, {kind: NetworkPolicy}]}", Format::NetworkPolicy),
            ("{kind: SandboxTemplate, spec: {networkPolicy: {}}}", Format::AgentSandbox),
            ("{kind: SandboxTemplate, spec: {network: {mode: block-all}}}", Format::Sandbox0),
            ("{network_policies: {a: {endpoints: []}}}", Format::OpenShell),
            ("{version: v1, services: [{action: enforce}]}", Format::Smokescreen),
            ("domains: [a.test]", Format::IronProxy),
            ("transforms: [{name: allowlist}]", Format::IronProxy),
            ("# Proxy\nhttp_access deny all\n", Format::Squid),
        ] {
            assert_eq!(
                detect(&Source::new("input", text), None).ok().map(|(format, _)| format),
                Some(expected),
                "{text}"
            );
        }
    }
}
