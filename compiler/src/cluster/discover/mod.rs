//! Reads a profile from a live cluster. Each value says where it came from, and what is not known stays a comment.

mod canary;
mod cni;
mod dns;
mod gateway;
mod inventory;
mod ranges;

use std::collections::BTreeSet;

use egress_policy::{Code, Diagnostic, Diagnostics, Source, printable};
use serde_json::{Value, json};

use self::inventory::Inventory;
use super::Cluster;
use super::client::{CONFIG_MAPS, Failure, Resource};
use crate::json::{list, text};
use crate::{render, stream};

const SYSTEM: Option<&str> = Some("kube-system");

/// The profile, as YAML.
pub(crate) fn profile(cluster: &Cluster, diagnostics: &mut Diagnostics) -> Result<String, Diagnostic> {
    let mut survey = Survey { cluster, diagnostics, profile: String::new() };
    let inventory = Inventory::read(&mut survey)?;
    survey.note(&format!("Read from {} by `egress-compile discover`.", cluster.server));
    survey.profile.push_str(&format!("preset: {}\n", inventory.preset()));
    let dns = dns::find(&mut survey)?;
    let (in_use, service_ranges) = ranges::write(&mut survey, &inventory, &dns.pod_addresses)?;
    cni::write_families(&mut survey, &inventory, &in_use, &dns.corefile);
    dns::write(&mut survey, &inventory, dns);
    cni::check_cilium(&mut survey)?;
    canary::write(&mut survey, &inventory);
    gateway::suggest(&mut survey, &inventory, &service_ranges)?;
    cluster.unread().iter().for_each(|sentence| survey.note(sentence));
    Ok(survey.profile)
}

/// A profile being written, and the reads that it can do without.
struct Survey<'a> {
    cluster: &'a Cluster,
    diagnostics: &'a mut Diagnostics,
    profile: String,
}

impl Survey<'_> {
    fn note(&mut self, comment: &str) {
        self.profile.extend(["# ", &printable(comment), "\n"]);
    }

    /// A comment that is also a warning, since the profile is unsafe or will not work until somebody acts.
    fn warn(&mut self, code: Code, message: &str, help: &str) {
        self.note(&format!("{message}: {help}."));
        self.diagnostics.push(Diagnostic::warning(code, message).help(help));
    }

    fn set(&mut self, key: &str, value: Value, origin: &str) {
        self.note(origin);
        self.profile.push_str(&render::yaml::to_string(&json!({key: value})));
    }

    fn get(&mut self, resource: Resource, namespace: Option<&str>, name: &str) -> Result<Value, Diagnostic> {
        self.optional(self.cluster.get(resource, namespace, name)).map(Option::unwrap_or_default)
    }

    fn list(&mut self, resource: Resource, namespace: Option<&str>, selector: &str) -> Result<Vec<Value>, Diagnostic> {
        self.optional(self.cluster.list_all(resource, namespace, selector))
    }

    fn optional<T: Default>(&mut self, answer: Result<T, Failure>) -> Result<T, Diagnostic> {
        self.cluster.optional(answer).map(Option::unwrap_or_default)
    }

    /// The `networking` of kubeadm's ClusterConfiguration, or null.
    fn kubeadm_networking(&mut self) -> Result<Value, Diagnostic> {
        let map = self.get(CONFIG_MAPS, SYSTEM, "kubeadm-config")?;
        let source = Source::new("kubeadm-config", text(&map, "/data/ClusterConfiguration"));
        let documents = stream::read(&source, &mut Default::default());
        Ok(documents.first().and_then(|document| document.object.get("networking")).cloned().unwrap_or_default())
    }
}

/// The value of a Go flag in the command of any container of a pod's spec.
fn flag<'a>(spec: &'a Value, name: &str) -> Option<&'a str> {
    let containers = list(spec, "/containers").iter();
    let words = containers.flat_map(|container| ["/command", "/args"].map(|at| list(container, at)));
    let mut words = words.flatten().filter_map(Value::as_str);
    while let Some(word) = words.next() {
        match word.strip_prefix('-').and_then(|word| word.trim_start_matches('-').strip_prefix(name)) {
            Some("") => return words.next(),
            Some(rest) if rest.starts_with('=') => return rest.get(1..),
            _ => {}
        }
    }
    None
}

/// One field of each item of a list.
fn texts<'a>(object: &'a Value, at: &str, field: &'a str) -> impl Iterator<Item = &'a str> + use<'a> {
    list(object, at).iter().map(move |item| text(item, field))
}

/// The parts of comma-separated texts that parse.
fn parse_all<'a, T: std::str::FromStr + Ord>(texts: impl IntoIterator<Item = &'a str>) -> Vec<T> {
    let parts = texts.into_iter().flat_map(|text| text.split(','));
    parts.filter_map(|part| part.trim().parse().ok()).collect::<BTreeSet<T>>().into_iter().collect()
}
