//! The CEL that changes a new pod as `inject` would. The validating policy then refuses the same hazards.
//!
//! Each mutation sees the pod as the one before left it, and running them all again changes nothing.

use egress_policy::CompiledPolicy;
use egress_tiers::{Profile, Resources};
use serde_json::{Value, json};

use super::cel::{literal, spread, strings, table};
use super::client;
use crate::inject::container::{self, DROPPED, NAME, POLICY_VOLUME, TOKEN_VOLUME};
use crate::inject::resources::{self, COMPUTE};
use crate::inject::{Settings, labels};
use crate::render::{INJECT_LABEL, POLICY_LABEL, SIDECAR_LABEL, TIER_LABEL, object_name};

/// How the expressions find a policy: by its namespace, which may be empty, and its name.
pub(super) fn key(policy: &CompiledPolicy) -> String {
    format!("{}/{}", policy.namespace().unwrap_or_default(), policy.name())
}

pub(super) fn variables(policies: &[&CompiledPolicy], profile: &Profile) -> Vec<(String, String)> {
    let labels = |policy: &CompiledPolicy| {
        let mut labels = labels::wanted(policy);
        // No labels at all would read as no such policy, and the pod has this one already.
        if labels.is_empty() {
            labels.insert(INJECT_LABEL.to_owned(), policy.name().to_owned());
        }
        json!(labels)
    };
    let by_key: Value = policies.iter().map(|policy| (key(policy), labels(policy))).collect();
    let volumes = strings([POLICY_VOLUME, TOKEN_VOLUME]);
    let compute = strings(COMPUTE);
    let mut variables = vec![("name".to_owned(), format!("object.metadata.labels['{INJECT_LABEL}']"))];
    variables.extend(client::variables(policies));
    let (parts, look_up) = table("policies", &by_key);
    variables.extend(parts);
    let [here, anywhere] = ["request.namespace + '/' + variables.name", "'/' + variables.name"].map(look_up);
    let rest = [
        ("labels", format!("{here}\n  .or({anywhere}).orValue({{}})")),
        ("containers", "dyn(object.spec).containers".to_owned()),
        ("initContainers", "dyn(object.spec).?initContainers.orValue([])".to_owned()),
        ("volumes", "dyn(object.spec).?volumes.orValue([])".to_owned()),
        ("clientRefusal", client::refusal(&Settings::new(profile, None))),
        (
            "refusal",
            format!(
                "size(variables.labels) == 0\n  \
                 ? 'the label {INJECT_LABEL} names no policy of this namespace: ' + variables.name\n\
                 : variables.labels.exists(k, !(k in {}) &&\n    \
                 object.metadata.labels[?k].orValue(variables.labels[k]) != variables.labels[k])\n  \
                 ? 'a label of the pod contradicts the podSelector of the policy ' + variables.name\n\
                 : variables.hasGateway ? variables.clientRefusal\n\
                 : !('{SIDECAR_LABEL}' in object.metadata.labels) &&\n    \
                 (variables.initContainers.exists(c, c.name == '{NAME}') ||\n    \
                 variables.volumes.exists(v, v.name in {volumes}))\n  \
                 ? 'the sidecar needs the names {NAME}, {POLICY_VOLUME} and {TOKEN_VOLUME}'\n\
                 : ''",
                strings([POLICY_LABEL, SIDECAR_LABEL]),
            ),
        ),
        (
            "hasOwnResources",
            format!(
                "['requests', 'limits'].exists(k, {compute}.exists(r,\n  \
                 quantity(dyn(object.spec).?resources[?k][?r].orValue('0')).isGreaterThan(quantity('0'))))"
            ),
        ),
        (
            "isGuaranteed",
            format!(
                "(variables.containers + variables.initContainers).all(c, c.name == '{NAME}' || {compute}.all(r,\n  \
                 quantity(c.?resources.?limits[?r].orValue('0')).isGreaterThan(quantity('0')) &&\n  \
                 quantity(c.resources.?requests[?r].orValue(c.resources.limits[r])) ==\n    \
                 quantity(c.resources.limits[r])))"
            ),
        ),
    ];
    variables.extend(rest.map(|(name, expression)| (name.to_owned(), expression)));
    variables
}

pub(super) fn mutations(profile: &Profile, image: &str) -> Vec<String> {
    let with_sidecar = |patches: String| format!("variables.hasGateway ? [] :\n{patches}");
    let mut mutations = vec![
        refuse(),
        client::remove_gate(),
        drop_capabilities("containers"),
        drop_capabilities("initContainers"),
        with_sidecar(sidecar(profile, image)),
        with_sidecar(volume()),
        relabel(),
    ];
    mutations.extend(client::mutations());
    if profile.start_gate.is_on() {
        mutations.push(client::add_gate(image));
    }
    mutations
}

/// A mutation can refuse a pod only by failing, and the error for a missing key quotes that key.
fn refuse() -> String {
    "variables.refusal == '' ? [] : [JSONPatch{op: 'test', path: {'': ''}[variables.refusal]}]".to_owned()
}

fn drop_capabilities(list: &str) -> String {
    let add_where = |condition: &str, field: &str, value: &str| {
        format!(
            "variables.{list}.transformList(i, c, {condition},\n  \
             JSONPatch{{op: 'add', path: '/spec/{list}/' + string(i) + '/securityContext{field}', value:{value}}})"
        )
    };
    let dropped = "c.?securityContext.?capabilities.?drop.orValue([])";
    let kept = "variables.hasGateway &&\n      \
                c.?securityContext.?capabilities.?add.orValue([]).exists(a, a.upperAscii() in ['ALL', d, 'CAP_' + d])";
    [
        add_where("!has(c.securityContext)", "", " {}"),
        add_where("!c.?securityContext.?capabilities.hasValue()", "/capabilities", " {}"),
        add_where(
            &format!("!('ALL' in {dropped})"),
            "/capabilities/drop",
            &format!(
                "\n    {dropped}.map(d, string(d)) +\n    {}.filter(d, !(d in {dropped}) && !({kept}))",
                strings(DROPPED)
            ),
        ),
    ]
    .join(" +\n")
}

/// Patches that leave a list in place, without each item `c` of which `is_earlier` is true.
///
/// They go from the end, so that no removal moves the next item. CEL has `reverse` only from Kubernetes 1.36.
pub(super) fn clear(list: &str, is_earlier: &str) -> String {
    format!(
        "(size(variables.{list}) == 0 ? [JSONPatch{{op: 'add', path: '/spec/{list}', value: []}}] : []) +\n\
         variables.{list}.transformList(i, x, size(variables.{list}) - 1 - i).map(i,\n  \
         [variables.{list}[i]].exists(c, {is_earlier}),\n  \
         JSONPatch{{op: 'remove', path: '/spec/{list}/' + string(i)}})"
    )
}

fn sidecar(profile: &Profile, image: &str) -> String {
    let settings = Settings::new(profile, Some(image));
    let container = container::sidecar(&settings, profile.sidecar_resources.as_ref().unwrap_or(&Resources::default()));
    let mut patches = vec![
        clear("initContainers", &format!("c.name == '{NAME}'")),
        format!("[JSONPatch{{op: 'add', path: '/spec/initContainers/0', value: {}}}]", spread(&container)),
    ];
    if profile.sidecar_resources.is_none() {
        let [guaranteed, usual] = [resources::guaranteed(), resources::usual()]
            .map(|resources| literal(&resources::to_json(&resources).unwrap_or_default()));
        patches.push(format!(
            "(variables.hasOwnResources ? [] : [JSONPatch{{op: 'add', path: '/spec/initContainers/0/resources',\n  \
             value: variables.isGuaranteed\n    ? {guaranteed}\n    : {usual}}}])"
        ));
    }
    patches.join(" +\n")
}

fn volume() -> String {
    format!(
        "{} +\n[JSONPatch{{op: 'add', path: '/spec/volumes/-',\n  \
         value: {{'name': dyn('{POLICY_VOLUME}'), 'configMap': dyn({{'name': '{}' + variables.name}})}}}}]",
        clear("volumes", &format!("c.name in {}", strings([POLICY_VOLUME, TOKEN_VOLUME]))),
        object_name(""),
    )
}

fn relabel() -> String {
    format!(
        "object.metadata.labels.transformList(k, v,\n  \
         k == '{TIER_LABEL}' || k == '{POLICY_LABEL}' && v != variables.name,\n  \
         JSONPatch{{op: 'remove', path: '/metadata/labels/' + k}}) +\n\
         variables.labels.transformList(k, v,\n  \
         JSONPatch{{op: 'add', path: '/metadata/labels/' + jsonpatch.escapeKey(k), value: v}})"
    )
}
