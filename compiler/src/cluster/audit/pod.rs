//! What the audit keeps of a pod.

use std::net::IpAddr;

use egress_policy::Labels;
use egress_tiers::Profile;
use serde_json::{Value, json};

use super::Finding;
use crate::inject::container::{self, NAME, POLICY_FOLDER, POLICY_VOLUME};
use crate::inject::hazards::hazards;
use crate::inject::{cautions, resolvers};
use crate::json::{self, is_set, list, text};
use crate::render::{SIDECAR_LABEL, object_name};

pub(super) struct Pod {
    pub namespace: String,
    pub name: String,
    pub labels: Labels,
    pub host_network: bool,
    /// What is wrong with it, whichever NetworkPolicies select it.
    pub faults: Vec<(&'static str, String)>,
}

pub(super) fn is_live(pod: &Value) -> bool {
    !["Succeeded", "Failed"].contains(&text(pod, "/status/phase"))
}

impl Pod {
    /// `None` for a pod that has ended.
    pub fn read(pod: &Value, images: &[String], profile: &Profile) -> Option<Self> {
        let labels = json::labels(pod, "/metadata/labels");
        let faults = labels.get(SIDECAR_LABEL).map(|policy| match missing_sidecar(pod, policy, images) {
            Some(reason) => {
                vec![("label-without-sidecar", format!("is labelled {SIDECAR_LABEL}={policy}, but {reason}"))]
            }
            None => bypasses(pod, resolvers(&profile.facts))
                .into_iter()
                .map(|message| ("sidecar-bypass", message))
                .collect(),
        });
        let mut faults = faults.unwrap_or_default();
        let gaps = [cautions::other_network(pod), cautions::without_owner(pod, profile.platform)];
        faults.extend(gaps.into_iter().flatten().map(|gap| ("not-enforced", gap.message)));
        is_live(pod).then(|| Self {
            namespace: text(pod, "/metadata/namespace").to_owned(),
            name: text(pod, "/metadata/name").to_owned(),
            host_network: is_set(pod, "/spec/hostNetwork"),
            faults,
            labels,
        })
    }

    pub fn finding(&self, check: &'static str, message: impl Into<String>) -> Finding {
        Finding {
            namespace: self.namespace.clone(),
            object: format!("pod/{}", self.name),
            check,
            message: message.into(),
        }
    }
}

fn missing_sidecar(pod: &Value, policy: &str, images: &[String]) -> Option<String> {
    let Some(sidecar) = list(pod, "/spec/initContainers").first().filter(|first| text(first, "/name") == NAME) else {
        return Some("its first init container is not the sidecar".to_owned());
    };
    let image = text(sidecar, "/image");
    if !images.is_empty() && !images.iter().any(|known| known == image) {
        return Some(format!("its sidecar runs the image {image}"));
    }
    let usual_arguments =
        [false, true].iter().any(|token| sidecar.get("args") == Some(&json!(container::arguments(*token))));
    // An ordinary init container needs no probe: the sidecar never ends, so nothing starts after it.
    let races = is_set(sidecar, "/restartPolicy") && !is_set(sidecar, "/startupProbe");
    let settings = list(sidecar, "/env").iter().any(|variable| text(variable, "/name").starts_with("OPENSANDBOX_"));
    if !usual_arguments
        || races
        || settings
        || ["/command", "/envFrom", "/lifecycle"].iter().any(|at| is_set(sidecar, at))
    {
        return Some("its sidecar is not run as `inject` writes".to_owned());
    }
    let named = |item: &&Value| text(item, "/name") == POLICY_VOLUME;
    let mounted = list(sidecar, "/volumeMounts").iter().filter(named).any(|it| text(it, "/mountPath") == POLICY_FOLDER);
    let map = list(pod, "/spec/volumes").iter().find(named).map(|volume| text(volume, "/configMap/name"));
    let wanted = object_name(policy);
    (!mounted || map != Some(&wanted)).then(|| format!("its sidecar does not read the ConfigMap {wanted}"))
}

fn bypasses(pod: &Value, resolvers: &[IpAddr]) -> Vec<String> {
    let keeps = container::others(pod).into_iter().filter_map(|(_, other)| {
        let kept = container::undropped(other);
        (!kept.is_empty())
            .then(|| format!("the container {} does not drop {}", text(other, "/name"), kept.join(" and ")))
    });
    hazards(pod, resolvers).into_iter().map(|hazard| hazard.message).chain(keeps).collect()
}
