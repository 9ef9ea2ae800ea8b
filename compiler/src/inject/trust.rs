//! Makes a pod's containers trust the CA that decrypts their traffic, and gives them placeholders for credentials.

use egress_authority::trust::{self, JAVA_OPTIONS};
use egress_policy::{Code, CompiledPolicy, Credential};
use serde_json::{Value, json};

use super::edit::{list_at, map_at, remove_if_empty, retain};
use super::java;
use crate::format::json::{self, items, list, text};
use crate::format::key_order::field_to_json;
use crate::spec::decryption::{CaOrigin, TRUST_FOLDER, workload_variables};
use crate::spec::extra_roots;
use crate::spec::pod::workload_containers;
use crate::spec::problem::Problem;
use crate::spec::volumes::{TRUST_VOLUME, client_trust_volume, is_decryption_secret, workload_trust_mount};

/// This annotation shows that `inject` added the volumes, mounts and variables, and so may remove them.
const ANNOTATION: &str = "egress-compile/trust";
const ANNOTATIONS: &str = "/metadata/annotations";

fn is_decryption_volume(volume: &Value) -> bool {
    text(volume, "/name") == TRUST_VOLUME || is_decryption_secret(text(volume, "/name"))
}

/// Reports the user's own volumes and mounts that have a name or a path that TLS decryption needs.
pub(super) fn conflicts(pod: &Value) -> Vec<Problem> {
    let volumes = items(pod, "/spec/volumes").into_iter().filter(|(_, volume)| is_decryption_volume(volume));
    let mut pointers: Vec<String> = volumes.map(|(at, _)| at + "/name").collect();
    for (container, _) in workload_containers(pod) {
        let mounts = items(pod, &format!("{container}/volumeMounts")).into_iter();
        let taken = mounts.filter(|(_, mount)| text(mount, "/mountPath").trim_end_matches('/') == TRUST_FOLDER);
        pointers.extend(taken.map(|(at, _)| at + "/mountPath"));
    }
    pointers
        .into_iter()
        .map(|at| Problem::new(at, "TLS decryption needs this name or path", "use another one"))
        .collect()
}

/// Makes every container trust the CA and the profile's extra `roots`. Returns warnings.
pub(super) fn add(
    pod: &mut Value,
    policy: &CompiledPolicy,
    ca: CaOrigin,
    roots: Option<&str>,
) -> Result<Vec<Problem>, Problem> {
    match ca {
        // The sidecar writes the trust files itself, to a volume that was added along with it.
        CaOrigin::Generated => {}
        CaOrigin::Provided => list_at(pod, "/spec/volumes")?.push(field_to_json("volumes", &client_trust_volume())),
    }
    let mut warnings = Vec::new();
    let variables_of = |container: &Value| -> Vec<(&str, String)> {
        let adapt_for_java = |(name, value): (_, String)| match name {
            JAVA_OPTIONS => java::variable_for(container, &value),
            _ => (name, value),
        };
        workload_variables(policy).into_iter().map(adapt_for_java).collect()
    };
    for (container, variables) in
        workload_containers(pod).into_iter().map(|(at, container)| (at, variables_of(container))).collect::<Vec<_>>()
    {
        let mount = field_to_json("volumeMounts", &workload_trust_mount());
        list_at(pod, &format!("{container}/volumeMounts"))?.push(mount);
        let env = list_at(pod, &format!("{container}/env"))?;
        for (name, value) in variables {
            let Some(existing) = env.iter_mut().rev().find(|variable| text(variable, "/name") == name) else {
                env.push(json!({"name": name, "value": value}));
                continue;
            };
            match existing.get_mut("value") {
                Some(Value::String(options)) if java::can_extend(name, options) => {
                    options.push_str(&format!(" {value}"));
                }
                Some(Value::String(existing_value)) if *existing_value == value => {}
                _ => warnings.push(kept_value_warning(&container, name, &value)),
            }
        }
    }
    map_at(pod, ANNOTATIONS)?.insert(ANNOTATION.to_owned(), TRUST_FOLDER.into());
    if let Some(roots) = roots {
        map_at(pod, ANNOTATIONS)?.insert(extra_roots::ANNOTATION.to_owned(), extra_roots::fingerprint(roots).into());
    }
    Ok(warnings)
}

fn kept_value_warning(container: &str, name: &str, our_value: &str) -> Problem {
    let (message, help) = match our_value == Credential::PLACEHOLDER {
        true => (
            format!("`{name}` keeps its own value, which the workload can read"),
            "remove it; the proxy adds the real credential to requests",
        ),
        false => (
            format!("`{name}` keeps its own value, so some clients will not trust the CA"),
            "remove it, and put any certificates of your own in the profile's `extraRoots`",
        ),
    };
    Problem::new(container, message, help).with_code(Code::Conflict)
}

/// Undoes [`add`] and removes the sidecar's volumes for decryption, if an earlier injection added them.
pub(super) fn remove(pod: &mut Value) {
    let Some(annotations) = pod.pointer_mut(ANNOTATIONS).and_then(Value::as_object_mut) else { return };
    if annotations.shift_remove(ANNOTATION).is_none() {
        return;
    }
    annotations.shift_remove(extra_roots::ANNOTATION);
    remove_if_empty(pod, ANNOTATIONS);
    retain(pod, "/spec/volumes", |volume| !is_decryption_volume(volume));
    let mut added_variables = trust::variables(TRUST_FOLDER);
    let java_option = added_variables.iter().filter(|(name, _)| *name == JAVA_OPTIONS);
    let java_variables: Vec<_> = java_option.flat_map(|(_, option)| java::variables(option)).collect();
    added_variables.extend(java_variables.clone());
    let was_added = |variable: &Value| {
        let (name, value) = (text(variable, "/name"), text(variable, "/value"));
        value == Credential::PLACEHOLDER
            || added_variables.iter().any(|(our_name, our_value)| *our_name == name && our_value == value)
    };
    for container in workload_containers(pod).into_iter().map(|(at, _)| at).collect::<Vec<_>>() {
        let env = json::child(&container, "env");
        retain(pod, &format!("{container}/volumeMounts"), |mount| text(mount, "/name") != TRUST_VOLUME);
        retain(pod, &env, |variable| !was_added(variable));
        for (name, added) in &java_variables {
            let index = list(pod, &env).iter().rposition(|variable| text(variable, "/name") == *name);
            if let Some(Value::String(options)) =
                index.and_then(|index| pod.pointer_mut(&format!("{env}/{index}/value")))
                && let Some(original) = options.strip_suffix(&format!(" {added}"))
            {
                *options = original.to_owned();
            }
        }
    }
}
