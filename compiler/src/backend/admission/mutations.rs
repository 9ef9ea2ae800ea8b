//! The CEL that changes a new pod as `inject` would. The ValidatingAdmissionPolicy runs afterwards, and refuses the
//! pods with the sidecar that `inject` would refuse.
//!
//! Each mutation sees the pod as the previous one left it. Running them all a second time changes nothing.

use egress_policy::CompiledPolicy;
use egress_tiers::{Profile, Resources};
use serde_json::{Value, json};

use super::client_mutations;
use super::patch::{policy_key, remove_items};
use crate::format::cel::{literal, multiline_map, split_map, strings};
use crate::spec::container::{self, SIDECAR_NAME};
use crate::spec::names::{INJECT_LABEL, POLICY_LABEL, SIDECAR_LABEL, TIER_LABEL, object_name, workload_labels};
use crate::spec::pod::DROPPED_CAPABILITIES;
use crate::spec::resources::{self, QOS_RESOURCES};
use crate::spec::settings::ContainerSettings;
use crate::spec::volumes::{self, POLICY_VOLUME, SIDECAR_VOLUMES};
use crate::spec::{claim, sidecar};

/// Returns the name and the expression of each variable that the mutations use.
pub(super) fn variables(policies: &[&CompiledPolicy], profile: &Profile) -> Vec<(String, String)> {
    let labels = |policy: &CompiledPolicy| {
        let mut labels = workload_labels(policy);
        // An empty map would mean that the policy does not exist, so one label is put in. The pod already has that
        // label, so setting it changes nothing.
        if labels.is_empty() {
            labels.insert(INJECT_LABEL.to_owned(), policy.name().to_owned());
        }
        json!(labels)
    };
    let labels_by_policy: Value = policies.iter().map(|policy| (policy_key(policy), labels(policy))).collect();
    let (volumes, volume_names) = (strings(SIDECAR_VOLUMES), SIDECAR_VOLUMES.join(", "));
    let qos_resources = strings(QOS_RESOURCES);
    let mut variables = vec![("name".to_owned(), format!("object.metadata.labels['{INJECT_LABEL}']"))];
    variables.extend(client_mutations::variables(policies));
    let (policy_variables, look_up) = split_map("policies", &labels_by_policy);
    variables.extend(policy_variables);
    let pod_variables = [
        ("labels", format!("{}.orValue({{}})", look_up_policy(look_up))),
        ("containers", "dyn(object.spec).containers".to_owned()),
        ("initContainers", "dyn(object.spec).?initContainers.orValue([])".to_owned()),
        ("volumes", "dyn(object.spec).?volumes.orValue([])".to_owned()),
        ("clientRefusal", client_mutations::refusal(&ContainerSettings::new(profile, None))),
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
                 (variables.initContainers.exists(c, c.name == '{SIDECAR_NAME}') ||\n    \
                 variables.volumes.exists(v, v.name in {volumes}))\n  \
                 ? 'the sidecar needs the names {SIDECAR_NAME}, {volume_names}'\n\
                 : ''",
                strings([POLICY_LABEL, SIDECAR_LABEL]),
            ),
        ),
        (
            "hasOwnResources",
            format!(
                "['requests', 'limits'].exists(k, {qos_resources}.exists(r,\n  \
                 quantity(dyn(object.spec).?resources[?k][?r].orValue('0')).isGreaterThan(quantity('0'))))"
            ),
        ),
        (
            "isGuaranteed",
            format!(
                "(variables.containers + variables.initContainers).all(c, c.name == '{SIDECAR_NAME}' || \
                 {qos_resources}.all(r,\n  \
                 quantity(c.?resources.?limits[?r].orValue('0')).isGreaterThan(quantity('0')) &&\n  \
                 quantity(c.resources.?requests[?r].orValue(c.resources.limits[r])) ==\n    \
                 quantity(c.resources.limits[r])))"
            ),
        ),
    ];
    variables.extend(pod_variables.map(|(name, expression)| (name.to_owned(), expression)));
    if has_claims(policies) {
        let by_policy: Value = policies.iter().map(|policy| (policy_key(policy), policy.claims().is_some())).collect();
        let (claim_variables, look_up) = split_map("claims", &by_policy);
        variables.extend(claim_variables);
        variables.push(("hasClaims".to_owned(), format!("{}.orValue(false) == true", look_up_policy(look_up))));
    }
    variables
}

/// Returns an optional value for the policy that the pod's label names. A policy of the pod's namespace takes
/// precedence over one without a namespace.
fn look_up_policy(look_up: impl Fn(&str) -> String) -> String {
    let [in_own_namespace, in_any_namespace] =
        ["request.namespace + '/' + variables.name", "'/' + variables.name"].map(look_up);
    format!("{in_own_namespace}\n  .or({in_any_namespace})")
}

fn has_claims(policies: &[&CompiledPolicy]) -> bool {
    policies.iter().any(|policy| policy.claims().is_some())
}

/// Returns the expression of each mutation, in the order in which they run.
pub(super) fn mutations(policies: &[&CompiledPolicy], profile: &Profile, image: &str) -> Vec<String> {
    let unless_gateway_layout = |patches: String| format!("variables.hasGateway ? [] :\n{patches}");
    let mut mutations = vec![
        refuse(),
        client_mutations::remove_gate(),
        drop_capabilities("containers"),
        drop_capabilities("initContainers"),
        unless_gateway_layout(add_sidecar(profile, image)),
        unless_gateway_layout(add_policy_volume()),
        relabel(),
    ];
    mutations.extend(client_mutations::mutations());
    if profile.start_gate.is_on() {
        mutations.push(client_mutations::add_gate(image));
    }
    if has_claims(policies) {
        mutations.extend([add_claim_volume(), client_mutations::add_pod_uid()]);
    }
    mutations
}

/// Returns the mutation that refuses a pod if `variables.refusal` has a message. A mutation can refuse a pod only by
/// failing, so this one looks the message up as a missing key, which the error then quotes.
fn refuse() -> String {
    "variables.refusal == '' ? [] : [JSONPatch{op: 'test', path: {'': ''}[variables.refusal]}]".to_owned()
}

/// Returns the mutation that drops NET_ADMIN and NET_RAW in `list`, which is `containers` or `initContainers`.
fn drop_capabilities(list: &str) -> String {
    let add_where = |condition: &str, field: &str, value: &str| {
        format!(
            "variables.{list}.transformList(i, c, {condition},\n  \
             JSONPatch{{op: 'add', path: '/spec/{list}/' + string(i) + '/securityContext{field}', value:{value}}})"
        )
    };
    let dropped = "c.?securityContext.?capabilities.?drop.orValue([])";
    let is_added_by_client = "variables.hasGateway &&\n      \
                c.?securityContext.?capabilities.?add.orValue([]).exists(a, a.upperAscii() in ['ALL', d, 'CAP_' + d])";
    [
        add_where("!has(c.securityContext)", "", " {}"),
        add_where("!c.?securityContext.?capabilities.hasValue()", "/capabilities", " {}"),
        add_where(
            &format!("!('ALL' in {dropped})"),
            "/capabilities/drop",
            &format!(
                "\n    {dropped}.map(d, string(d)) +\n    {}.filter(d, !(d in {dropped}) && !({is_added_by_client}))",
                strings(DROPPED_CAPABILITIES)
            ),
        ),
    ]
    .join(" +\n")
}

fn add_sidecar(profile: &Profile, image: &str) -> String {
    let settings = ContainerSettings::new(profile, Some(image));
    let container = sidecar::container(&settings, profile.sidecar_resources.as_ref().unwrap_or(&Resources::default()));
    let mut patches = vec![
        remove_items("initContainers", &format!("c.name == '{SIDECAR_NAME}'")),
        format!(
            "[JSONPatch{{op: 'add', path: '/spec/initContainers/0', value: {}}}]",
            multiline_map(&container::to_json(&container))
        ),
    ];
    if profile.sidecar_resources.is_none() {
        let [guaranteed, default] = [resources::sidecar_guaranteed(), resources::sidecar_default()]
            .map(|resources| literal(&resources::to_json(&resources).unwrap_or_default()));
        patches.push(format!(
            "(variables.hasOwnResources ? [] : [JSONPatch{{op: 'add', path: '/spec/initContainers/0/resources',\n  \
             value: variables.isGuaranteed\n    ? {guaranteed}\n    : {default}}}])"
        ));
    }
    patches.join(" +\n")
}

fn add_policy_volume() -> String {
    format!(
        "{} +\n[JSONPatch{{op: 'add', path: '/spec/volumes/-',\n  \
         value: {{'name': dyn('{POLICY_VOLUME}'), 'configMap': dyn({{'name': '{}' + variables.name}})}}}}]",
        remove_items("volumes", &format!("c.name in {}", strings(SIDECAR_VOLUMES))),
        object_name(""),
    )
}

/// Returns the mutation that delivers the pod's claim to the sidecar, which an earlier mutation has just replaced.
fn add_claim_volume() -> String {
    let (volume, mount) = volumes::claim_volume();
    let append =
        |list: &str, item: Value| format!("JSONPatch{{op: 'add', path: '/spec/{list}/-', value: {}}}", literal(&item));
    let mut patches =
        Vec::from(claim::sidecar_arguments().map(|argument| append("initContainers/0/args", argument.into())));
    patches.extend([append("initContainers/0/volumeMounts", json!(mount)), append("volumes", json!(volume))]);
    format!("variables.hasGateway || !variables.hasClaims ? [] :\n[{}]", patches.join(",\n "))
}

/// Returns the mutation that sets the policy's labels, and removes those of a tier or of another policy.
fn relabel() -> String {
    format!(
        "object.metadata.labels.transformList(k, v,\n  \
         k == '{TIER_LABEL}' || k == '{POLICY_LABEL}' && v != variables.name,\n  \
         JSONPatch{{op: 'remove', path: '/metadata/labels/' + k}}) +\n\
         variables.labels.transformList(k, v,\n  \
         JSONPatch{{op: 'add', path: '/metadata/labels/' + jsonpatch.escapeKey(k), value: v}})"
    )
}
