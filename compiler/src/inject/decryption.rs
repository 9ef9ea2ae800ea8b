//! What a policy that decrypts adds to a pod: secrets for the sidecar or the gateway alone, and trust for the workload.

use std::collections::BTreeSet;

use egress_authority::trust::{self, JAVA_OPTIONS};
use egress_policy::{Code, CompiledPolicy, Credential, Diagnostic, Diagnostics, labels};
use serde_json::{Value, json};

use super::container::{list_at, map_at, others, prune, retain};
use super::{Problem, extra_roots, java};
use crate::json::{self, items, list, text};
use crate::layout;

pub(crate) const AUTHORITY_VOLUME: &str = "egress-authority";
pub(crate) const TRUST_VOLUME: &str = "egress-trust";
/// A number follows.
pub(crate) const SOURCE_VOLUMES: &str = "egress-source-";
pub(crate) const AUTHORITY_FOLDER: &str = "/var/lib/egress/ca";
pub(crate) const TRUST_FOLDER: &str = "/var/lib/egress/trust";
pub(crate) const SOURCES_FOLDER: &str = "/etc/egress/credentials";
/// What `egress-compile ca` prints. No policy's objects have a dot in their names.
pub(crate) const AUTHORITY_SECRET: &str = "egress.authority";
pub(crate) const TRUST_CONFIG_MAP: &str = "egress.trust";
/// Says that the volumes, mounts and variables here are `inject`'s own.
const ANNOTATION: &str = "egress-compile/trust";
const ANNOTATIONS: &str = "/metadata/annotations";

#[derive(Clone, Default)]
pub(crate) struct Decryption {
    /// The Secrets that its credentials take their values from.
    pub sources: BTreeSet<String>,
    /// The authority is made beforehand, and not in the pod.
    pub is_shared: bool,
}

/// Whether only the sidecar or the gateway may mount a volume of this name.
pub(crate) fn is_secret_volume(name: &str) -> bool {
    name == AUTHORITY_VOLUME || name.starts_with(SOURCE_VOLUMES)
}

/// The Secrets that a pod's sidecar or gateway has volumes for, as sources of credentials.
pub(crate) fn sources_of(pod: &Value) -> BTreeSet<String> {
    let volumes = list(pod, "/spec/volumes").iter().filter(|volume| text(volume, "/name").starts_with(SOURCE_VOLUMES));
    volumes.map(|volume| text(volume, "/secret/secretName").to_owned()).collect()
}

/// Reports the sources that no Secret can be named after.
pub(crate) fn check_sources(policy: &CompiledPolicy, diagnostics: &mut Diagnostics) {
    for Credential { source, location, .. } in &policy.policy.credentials {
        if source == AUTHORITY_SECRET || source.split('.').any(|part| labels::dns_label(part).is_err()) {
            let error = Diagnostic::error(Code::InvalidValue, format!("`{source}` cannot name a source's Secret"));
            diagnostics.push(error.at(location, "").help("give it a `source` of lower-case letters, digits and `-`"));
        }
    }
}

/// What a workload is given: the variables that make its clients trust the authority, and the placeholders.
pub(crate) fn variables(policy: &CompiledPolicy) -> Vec<(&str, String)> {
    let mut variables = trust::variables(TRUST_FOLDER);
    for name in policy.policy.credentials.iter().flat_map(|credential| &credential.env) {
        if variables.iter().all(|(known, _)| known != name) {
            variables.push((name, Credential::PLACEHOLDER.to_owned()));
        }
    }
    variables
}

impl Decryption {
    /// `None` for a policy with no request rule and no credential.
    pub fn of(policy: &CompiledPolicy) -> Option<Self> {
        let sources = policy.policy.credentials.iter().map(|credential| credential.source.clone()).collect();
        policy.decrypts().then(|| Self { sources, is_shared: layout::is_gateway(policy) })
    }

    pub fn arguments(&self) -> Vec<String> {
        let mut arguments = vec!["--credentials-dir", SOURCES_FOLDER, "--ca-dir", AUTHORITY_FOLDER];
        if !self.is_shared {
            arguments.extend(["--trust-dir", TRUST_FOLDER]);
        }
        arguments.into_iter().map(str::to_owned).collect()
    }

    /// The sidecar's or the gateway's volumes, each with its mount.
    pub fn volumes(&self) -> Vec<(Value, Value)> {
        let read_only = |name: &str, folder: &str| json!({"name": name, "mountPath": folder, "readOnly": true});
        // It outlasts a restart of the sidecar, and never reaches the node's disk.
        let own = |name, folder| {
            (json!({"name": name, "emptyDir": {"medium": "Memory"}}), json!({"name": name, "mountPath": folder}))
        };
        let mut volumes = if self.is_shared {
            let volume = json!({"name": AUTHORITY_VOLUME, "secret": {"secretName": AUTHORITY_SECRET}});
            vec![(volume, read_only(AUTHORITY_VOLUME, AUTHORITY_FOLDER))]
        } else {
            vec![own(AUTHORITY_VOLUME, AUTHORITY_FOLDER), own(TRUST_VOLUME, TRUST_FOLDER)]
        };
        for (number, source) in self.sources.iter().enumerate() {
            // Without its Secret a credential fails as its `failurePolicy` says, and all else works.
            let name = format!("{SOURCE_VOLUMES}{number}");
            let volume = json!({"name": name, "secret": {"secretName": source, "optional": true}});
            volumes.push((volume, read_only(&name, &format!("{SOURCES_FOLDER}/{source}"))));
        }
        volumes
    }

    /// The Secrets that a workload must not use.
    pub fn secrets(&self) -> impl Iterator<Item = &str> {
        self.sources.iter().map(String::as_str).chain([AUTHORITY_SECRET])
    }
}

fn is_own_volume(volume: &Value) -> bool {
    text(volume, "/name") == TRUST_VOLUME || is_secret_volume(text(volume, "/name"))
}

/// What stands in a pod where these volumes are to go.
pub(super) fn clashes(pod: &Value) -> Vec<Problem> {
    let volumes = items(pod, "/spec/volumes").into_iter().filter(|(_, volume)| is_own_volume(volume));
    let mut places: Vec<String> = volumes.map(|(at, _)| at + "/name").collect();
    for (container, _) in others(pod) {
        let mounts = items(pod, &format!("{container}/volumeMounts")).into_iter();
        let taken = mounts.filter(|(_, mount)| text(mount, "/mountPath").trim_end_matches('/') == TRUST_FOLDER);
        places.extend(taken.map(|(at, _)| at + "/mountPath"));
    }
    places
        .into_iter()
        .map(|at| Problem::new(at, "a policy that decrypts needs this for itself", "use another"))
        .collect()
}

/// Makes every container trust the authority and the profile's extra `roots`. Returns warnings.
pub(super) fn add(pod: &mut Value, policy: &CompiledPolicy, roots: Option<&str>) -> Result<Vec<Problem>, Problem> {
    if layout::is_gateway(policy) {
        list_at(pod, "/spec/volumes")?.push(json!({"name": TRUST_VOLUME, "configMap": {"name": TRUST_CONFIG_MAP}}));
    }
    let mut warnings = Vec::new();
    let variables_of = |container: &Value| -> Vec<(&str, String)> {
        let fit = |(name, value): (_, String)| match name {
            JAVA_OPTIONS => java::variable_for(container, &value),
            _ => (name, value),
        };
        variables(policy).into_iter().map(fit).collect()
    };
    for (container, variables) in others(pod).into_iter().map(|(at, it)| (at, variables_of(it))).collect::<Vec<_>>() {
        let mount = json!({"name": TRUST_VOLUME, "mountPath": TRUST_FOLDER, "readOnly": true});
        list_at(pod, &format!("{container}/volumeMounts"))?.push(mount);
        let written = list_at(pod, &format!("{container}/env"))?;
        for (name, value) in variables {
            let Some(own) = written.iter_mut().rev().find(|variable| text(variable, "/name") == name) else {
                written.push(json!({"name": name, "value": value}));
                continue;
            };
            match own.get_mut("value") {
                Some(Value::String(options)) if java::can_extend(name, options) => {
                    options.push_str(&format!(" {value}"));
                }
                Some(Value::String(own)) if *own == value => {}
                _ => warnings.push(kept(&container, name, &value)),
            }
        }
    }
    map_at(pod, ANNOTATIONS)?.insert(ANNOTATION.to_owned(), TRUST_FOLDER.into());
    if let Some(roots) = roots {
        map_at(pod, ANNOTATIONS)?.insert(extra_roots::ANNOTATION.to_owned(), extra_roots::fingerprint(roots).into());
    }
    Ok(warnings)
}

fn kept(container: &str, name: &str, ours: &str) -> Problem {
    let (message, help) = match ours == Credential::PLACEHOLDER {
        true => (
            format!("`{name}` keeps its own value, which the workload can read"),
            "remove it; the gateway adds the secret",
        ),
        false => (
            format!("`{name}` keeps its own value, so some clients will not trust the authority"),
            "remove it, and put any certificates of your own in the profile's `extraRoots`",
        ),
    };
    Problem::new(container, message, help).coded(Code::Conflict)
}

/// Undoes [`add`] and takes out the sidecar's volumes, if an earlier injection put them there.
pub(super) fn remove(pod: &mut Value) {
    let Some(annotations) = pod.pointer_mut(ANNOTATIONS).and_then(Value::as_object_mut) else { return };
    if annotations.shift_remove(ANNOTATION).is_none() {
        return;
    }
    annotations.shift_remove(extra_roots::ANNOTATION);
    prune(pod, ANNOTATIONS);
    retain(pod, "/spec/volumes", |volume| !is_own_volume(volume));
    let mut ours = trust::variables(TRUST_FOLDER);
    let java_option = ours.iter().filter(|(name, _)| *name == JAVA_OPTIONS);
    let java: Vec<_> = java_option.flat_map(|(_, option)| java::variables(option)).collect();
    ours.extend(java.clone());
    let is_ours = |variable: &Value| {
        let (name, value) = (text(variable, "/name"), text(variable, "/value"));
        value == Credential::PLACEHOLDER || ours.iter().any(|ours| (ours.0, ours.1.as_str()) == (name, value))
    };
    for container in others(pod).into_iter().map(|(at, _)| at).collect::<Vec<_>>() {
        let env = json::child(&container, "env");
        retain(pod, &format!("{container}/volumeMounts"), |mount| text(mount, "/name") != TRUST_VOLUME);
        retain(pod, &env, |variable| !is_ours(variable));
        for (name, added) in &java {
            let place = list(pod, &env).iter().rposition(|variable| text(variable, "/name") == *name);
            if let Some(Value::String(options)) = place.and_then(|at| pod.pointer_mut(&format!("{env}/{at}/value")))
                && let Some(own) = options.strip_suffix(&format!(" {added}"))
            {
                *options = own.to_owned();
            }
        }
    }
}
