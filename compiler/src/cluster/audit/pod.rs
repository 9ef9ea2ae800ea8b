//! What the audit keeps of a pod.

use std::net::IpAddr;

use egress_policy::{Labels, Layout};
use egress_tiers::Profile;
use serde_json::{Value, json};

use super::Finding;
use crate::inject::container::{self, NAME, POLICY_FOLDER, POLICY_VOLUME};
use crate::inject::hazards::{hazards, secret_leaks};
use crate::inject::settings::AUTH_VARIABLE;
use crate::inject::{Settings, cautions, resolvers};
use crate::json::{self, is_set, list, text};
use crate::render::{GATEWAY_LABEL, SIDECAR_LABEL, gateway, object_name};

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
        let settings = Settings::new(profile, None);
        let faults = labels.get(SIDECAR_LABEL).map(|policy| match missing_sidecar(pod, policy, images, &settings) {
            Some(reason) => {
                vec![("label-without-sidecar", format!("is labelled {SIDECAR_LABEL}={policy}, but {reason}"))]
            }
            None => bypasses(pod, resolvers(&profile.facts), &settings)
                .into_iter()
                .map(|message| ("sidecar-bypass", message))
                .collect(),
        });
        let mut faults = faults.unwrap_or_default();
        if let Some(policy) = labels.get(GATEWAY_LABEL)
            && let Some(reason) = missing_gateway(pod, policy, images, &settings)
        {
            faults.push(("label-without-gateway", format!("is labelled {GATEWAY_LABEL}={policy}, but {reason}")));
        }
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

fn missing_sidecar(pod: &Value, policy: &str, images: &[String], settings: &Settings) -> Option<String> {
    let Some(sidecar) = list(pod, "/spec/initContainers").first().filter(|first| text(first, "/name") == NAME) else {
        return Some("its first init container is not the sidecar".to_owned());
    };
    let mut arguments = settings.variants(Layout::Sidecar).map(|it| json!(container::arguments(&it)));
    // An ordinary init container needs no probe: the sidecar never ends, so nothing starts after it.
    let races = is_set(sidecar, "/restartPolicy") && !is_set(sidecar, "/startupProbe");
    let is_usual = !races && arguments.any(|usual| sidecar.get("args") == Some(&usual));
    misrun(pod, sidecar, is_usual, policy, images).map(|reason| format!("its sidecar {reason}"))
}

fn missing_gateway(pod: &Value, policy: &str, images: &[String], settings: &Settings) -> Option<String> {
    let Some(container) = gateway::policy_of(pod).and(pod.pointer("/spec/containers/0")) else {
        return Some("it runs something other than a gateway".to_owned());
    };
    let written = match list(container, "/args") {
        [others @ .., flag, _] if flag == gateway::ADDRESS_FLAG => others,
        all => all,
    };
    let is_usual = settings.variants(Layout::Gateway).any(|it| json!(gateway::arguments(&it)) == json!(written));
    misrun(pod, container, is_usual, policy, images).map(|reason| format!("its gateway {reason}"))
}

/// Why a container is not our program on this policy. `is_usual` is whether its arguments and probes are.
fn misrun(pod: &Value, container: &Value, is_usual: bool, policy: &str, images: &[String]) -> Option<String> {
    let image = text(container, "/image");
    if !images.is_empty() && !images.iter().any(|known| known == image) {
        return Some(format!("runs the image {image}"));
    }
    let mut variables = list(container, "/env").iter().map(|variable| text(variable, "/name"));
    let has_settings = variables.any(|name| name.starts_with("OPENSANDBOX_") && name != AUTH_VARIABLE);
    if !is_usual || has_settings || ["/command", "/envFrom", "/lifecycle"].iter().any(|at| is_set(container, at)) {
        return Some("is not run as `inject` writes".to_owned());
    }
    let named = |item: &&Value| text(item, "/name") == POLICY_VOLUME;
    let mounted =
        list(container, "/volumeMounts").iter().filter(named).any(|it| text(it, "/mountPath") == POLICY_FOLDER);
    let map = list(pod, "/spec/volumes").iter().find(named).map(|volume| text(volume, "/configMap/name"));
    let wanted = object_name(policy);
    (!mounted || map != Some(&wanted)).then(|| format!("does not read the ConfigMap {wanted}"))
}

fn bypasses(pod: &Value, resolvers: &[IpAddr], settings: &Settings) -> Vec<String> {
    let keeps = container::others(pod).into_iter().filter_map(|(_, other)| {
        let kept = container::undropped(other);
        (!kept.is_empty())
            .then(|| format!("the container {} does not drop {}", text(other, "/name"), kept.join(" and ")))
    });
    hazards(pod, resolvers)
        .into_iter()
        .chain(secret_leaks(pod, settings))
        .map(|hazard| hazard.message)
        .chain(keeps)
        .collect()
}
