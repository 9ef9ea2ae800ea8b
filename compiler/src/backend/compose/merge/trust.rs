//! Adds what TLS decryption needs to a merged file. Each sidecar has its own CA, which only its services trust.

use std::path::Path;

use egress_authority::trust::JAVA_OPTIONS;
use egress_policy::{Code, Credential, Diagnostic, Diagnostics};
use serde_json::{Value, json};

use super::project::{Service, as_map, scalar_text};
use super::protection::Protection;
use crate::backend::compose::decryption::add_to_egress_service;
use crate::backend::compose::services::Options;
use crate::backend::compose::values::{append, merge_into};
use crate::format::json::{child, items, text};
use crate::spec::decryption::{Decryption, TRUST_FOLDER, workload_variables};

pub(super) fn add_to_sidecar(
    sidecar: &mut Value,
    file: &mut Value,
    protection: &Protection<'_>,
    options: &Options<'_>,
    diagnostics: &mut Diagnostics,
) {
    let Some(decryption) = Decryption::of(&protection.compiled) else { return };
    let (Some(sidecar), Some(file)) = (sidecar.as_object_mut(), file.as_object_mut()) else { return };
    let volumes = protection.group.volume_names();
    add_to_egress_service(sidecar, volumes.each_ref().map(String::as_str), &decryption, options);
    for name in volumes {
        if file.get("volumes").is_some_and(|volumes| volumes.get(&name).is_some()) {
            let error = Diagnostic::error(Code::Conflict, format!("the sidecar needs the volume name `{name}`"));
            let location = protection.group.owner.project.locate(&child("/volumes", &name));
            diagnostics.push(error.at(&location, "").help("rename this volume"));
        }
        merge_into(file, "volumes", json!({name: {}}));
    }
}

pub(super) fn add_to_workload(
    service: &Service<'_>,
    edited: &mut Value,
    protection: &Protection<'_>,
    diagnostics: &mut Diagnostics,
) {
    if !protection.compiled.decrypts() {
        return;
    }
    for (pointer, volume) in items(service.value, "/volumes") {
        let target = volume.as_str().and_then(|short| short.split(':').nth(1)).unwrap_or(text(volume, "/target"));
        if Path::new(target).starts_with(TRUST_FOLDER) {
            let error = Diagnostic::error(Code::Conflict, format!("TLS decryption needs the path {TRUST_FOLDER}"));
            diagnostics.push(error.at(&service.locate(&pointer), "").help("mount this somewhere else"));
        }
    }
    let [_, trust] = protection.group.volume_names();
    append(edited, "volumes", [format!("{trust}:{TRUST_FOLDER}:ro").into()]);

    let existing = as_map(service.get("environment"), |entry| match entry.split_once('=') {
        Some((name, value)) => (name.to_owned(), value.into()),
        None => (entry.to_owned(), Value::Null),
    });
    for (name, ours) in workload_variables(&protection.compiled) {
        let mut warn = |code, problem: &str, help: &str| {
            let warning = Diagnostic::warning(code, format!("`{}` sets `{name}`, {problem}", service.name));
            diagnostics.push(warning.at(&service.locate(&child("/environment", name)), "").help(help));
        };
        match existing.get(name).map(scalar_text) {
            None => set_variable(edited, name, &ours),
            Some(own) if own == ours => {}
            Some(_) if ours == Credential::PLACEHOLDER => {
                let help = "remove it; the sidecar adds the real credential to requests";
                warn(Code::ExposedSecret, "which gets a placeholder instead, so that it cannot read a secret", help);
                set_variable(edited, name, &ours);
            }
            Some(own) if name == JAVA_OPTIONS && !own.is_empty() && !own.contains("javax.net.ssl.trustStore") => {
                set_variable(edited, name, &format!("{own} {ours}"));
            }
            Some(_) => {
                let help = "remove it, and put any certificates of your own in the profile's `extraRoots`";
                warn(Code::Conflict, "so some of its clients will not trust the CA", help);
            }
        }
    }
}

/// Sets a variable in the syntax that the service uses. A list must stay one, because only there can a name be a
/// variable.
fn set_variable(service: &mut Value, name: &str, value: &str) {
    if let Some(Value::Array(entries)) = service.get_mut("environment") {
        entries.retain(|entry| scalar_text(entry).split('=').next() != Some(name));
        entries.push(format!("{name}={value}").into());
    } else if let Some(service) = service.as_object_mut() {
        merge_into(service, "environment", json!({name: value}));
    }
}
