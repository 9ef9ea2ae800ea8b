//! Decides which services share a sidecar: those that already share a network namespace.

use egress_policy::{Code, Diagnostic, Diagnostics, Invalid};
use serde_json::Value;

use super::project::{Project, RESOLVE_FIRST, Service};
use crate::format::json::text;

/// The protected services in one network namespace.
pub(crate) struct Group<'a> {
    /// The service that is attached to the networks in the original file.
    pub(super) owner: Service<'a>,
    /// The owner, and the services that join it with `network_mode`.
    pub(super) members: Vec<Service<'a>>,
}

impl<'a> Group<'a> {
    /// Returns the groups of the services with these names, in the order of the file.
    pub fn all(project: &'a Project, names: &[String], diagnostics: &mut Diagnostics) -> Option<Vec<Self>> {
        diagnostics.unless_errors(|diagnostics| {
            let known: Vec<&str> = project.services().map(|service| service.name).collect();
            for name in names.iter().filter(|name| !known.contains(&name.as_str())) {
                let error = Diagnostic::invalid(Code::InvalidValue, Invalid::choice("service", name, &known));
                diagnostics.push(error.at(&project.locate("/services"), ""));
            }
            let is_protected = |name: &str| names.iter().any(|protected| protected == name);
            for service in project.services() {
                diagnostics.take(match is_protected(service.name) {
                    true => check_protected(&service, is_protected),
                    false => check_unprotected(&service, is_protected),
                });
            }
            let owners = project.services().filter(|service| is_protected(service.name) && service.joins().is_none());
            let group = |owner: Service<'a>| {
                let is_member = |service: &Service<'_>| service.joins().unwrap_or(service.name) == owner.name;
                Self { owner, members: project.services().filter(is_member).collect() }
            };
            Some(owners.map(group).collect())
        })
    }

    pub(super) fn sidecar_name(&self) -> String {
        sidecar_name(self.owner.name)
    }

    /// Returns the names of the volumes for the sidecar's CA and for its trust files.
    pub(super) fn volume_names(&self) -> [String; 2] {
        ["authority", "trust"].map(|purpose| format!("{}-{purpose}", self.sidecar_name()))
    }
}

fn sidecar_name(service: &str) -> String {
    format!("{service}-egress")
}

fn check_protected(service: &Service<'_>, is_protected: impl Fn(&str) -> bool) -> Result<(), Diagnostic> {
    let (name, project) = (service.name, service.project);
    if let Some(taken) = project.service(&sidecar_name(name)) {
        let message = format!("the sidecar of `{name}` needs the name `{}`, which a service already has", taken.name);
        let help = "if this file is the output of `--merge`, merge the original file; otherwise rename that service";
        return Err(Diagnostic::error(Code::Conflict, message).at(&taken.locate(""), "").help(help));
    }
    let help = match service.joins().map(|owner| (owner, project.service(owner))) {
        None if service.get("network_mode").is_null() => return Ok(()),
        Some((owner, Some(found))) if is_protected(owner) && found.joins().is_none() => return Ok(()),
        Some((owner, Some(found))) if found.joins().is_none() => {
            format!("add `--service {owner}`, so that both share one sidecar; or remove the key, and reach it by name")
        }
        _ if service.get("network_mode") == "none" => {
            "it has no network already, so it needs no `--service`".to_owned()
        }
        _ => "remove the key; the sidecar needs a network namespace of its own, on the project's networks".to_owned(),
    };
    let message = format!("`{name}` cannot be protected with this `network_mode`");
    Err(Diagnostic::error(Code::Unsupported, message).at(&service.locate("/network_mode"), "").help(help))
}

fn check_unprotected(service: &Service<'_>, is_protected: impl Fn(&str) -> bool) -> Result<(), Diagnostic> {
    let name = service.name;
    let by_container_name = service.get("network_mode").as_str().and_then(|mode| {
        let container = mode.strip_prefix("container:")?;
        service.project.services().find(|other| other.get("container_name") == container).map(|other| other.name)
    });
    if let Some(owner) = service.joins().or(by_container_name).filter(|owner| is_protected(owner)) {
        let message = format!("`{name}` shares the network namespace of `{owner}`, and could bypass its sidecar");
        let help = format!("add `--service {name}`, with `network_mode: service:{owner}`");
        return Err(Diagnostic::error(Code::Conflict, message).at(&service.locate("/network_mode"), "").help(help));
    }
    let base = match service.get("extends") {
        Value::String(base) => base,
        extends if extends.get("file").is_none() => text(extends, "/service"),
        _ => "",
    };
    if is_protected(base) {
        let message = format!("`{name}` extends `{base}`, so it would join that service's sidecar");
        let error = Diagnostic::error(Code::Unsupported, message).at(&service.locate("/extends"), "");
        return Err(error.help(format!("share the keys with a YAML anchor, {RESOLVE_FIRST}")));
    }
    Ok(())
}
