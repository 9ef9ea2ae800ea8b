//! Finds the Secrets, and the keys in them, that a policy needs and the cluster lacks. It keeps no secret value.

use std::collections::{BTreeMap, BTreeSet};

use egress_authority::{roots, trust};
use egress_policy::Diagnostic;
use serde_json::Value;

use super::finding::Finding;
use crate::cluster::Cluster;
use crate::cluster::client::{CONFIG_MAPS, Resource};
use crate::cluster::deployed::Deployed;
use crate::format::json::{child, text};
use crate::spec::decryption::{CA_SECRET, TRUST_CONFIG_MAP};
use crate::spec::names::object_name;

const SECRETS: Resource = Resource("v1", "secrets");

pub(super) fn findings(cluster: &Cluster, policy: &Deployed) -> Result<Vec<Finding>, Diagnostic> {
    let Some(compiled) = &policy.compiled else { return Ok(Vec::new()) };
    let mut needed: BTreeMap<&str, BTreeSet<&str>> = BTreeMap::new();
    for credential in &compiled.policy.credentials {
        needed.entry(&credential.source).or_default().extend(credential.keys());
    }
    // A credential that takes no value from its source needs no Secret.
    needed.retain(|_, keys| !keys.is_empty());
    let mut messages = Vec::new();
    if compiled.decrypts() && policy.has_gateway() {
        needed.insert(CA_SECRET, ["tls.crt", "tls.key"].into());
        let trust = cluster.optional(cluster.get(CONFIG_MAPS, Some(&policy.namespace), TRUST_CONFIG_MAP))?;
        messages.extend(trust.and_then(|found| trust_fault(found.as_ref(), &policy.extra_roots)));
    }
    for (name, keys) in needed {
        match cluster.optional(cluster.get(SECRETS, Some(&policy.namespace), name))? {
            None => {}
            Some(None) => messages.push(format!("needs the Secret {name}, which does not exist")),
            Some(Some(secret)) => {
                let missing =
                    keys.into_iter().filter(|key| secret.get("data").and_then(|data| data.get(key)).is_none());
                messages.extend(missing.map(|key| format!("needs the key {key}, which the Secret {name} lacks")));
            }
        }
    }
    let object = format!("configmap/{}", object_name(&policy.name));
    let finding = |message| Finding {
        namespace: policy.namespace.clone(),
        object: object.clone(),
        check: "missing-secret",
        message,
    };
    Ok(messages.into_iter().map(finding).collect())
}

/// Describes what is wrong with the ConfigMap that `egress-compile ca` prints, if anything is.
fn trust_fault(config_map: Option<&Value>, extra_roots: &str) -> Option<String> {
    let Some(config_map) = config_map else {
        return Some(format!("needs the ConfigMap {TRUST_CONFIG_MAP}, which does not exist"));
    };
    let trusted = roots::find(text(config_map, &child("/data", trust::AUTHORITY_FILE)).as_bytes());
    let lacks_one = roots::find(extra_roots.as_bytes()).iter().any(|root| !trusted.contains(root));
    let help = "print it again with `egress-compile ca --from` and the profile";
    lacks_one.then(|| format!("has `extraRoots` that the ConfigMap {TRUST_CONFIG_MAP} lacks; {help}"))
}
