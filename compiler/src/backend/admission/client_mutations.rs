//! The CEL that makes a new pod a client of its gateway, as `inject` would.

use egress_policy::CompiledPolicy;
use serde_json::{Value, json};

use super::patch::{policy_key, remove_items};
use crate::format::cel::{literal, multiline_map, split_map, strings};
use crate::spec::client::{GatewayRoute, NDOTS, NO_PROXY_VARIABLES};
use crate::spec::layout::Layout;
use crate::spec::requirements::{self, Cel, Context};
use crate::spec::settings::ContainerSettings;
use crate::spec::start_gate::{self, COPIED_RESOURCES, is_gate_cel};
use crate::spec::{claim, container, runtime};

/// Returns the variables for client pods. `route` says how the pod finds its gateway, and is empty in the sidecar
/// layout. A policy of the gateway layout always has a namespace here.
pub(super) fn variables(policies: &[&CompiledPolicy]) -> Vec<(String, String)> {
    let route = |policy: &CompiledPolicy| {
        let gate = start_gate::arguments_for_gateway(policy, policy.namespace());
        match GatewayRoute::new(policy, policy.namespace()) {
            GatewayRoute::Resolver { address, searches } => {
                json!({"nameservers": [address], "searches": searches, "gate": gate})
            }
            GatewayRoute::Proxy(variables) => {
                let (names, values): (Vec<_>, Vec<_>) = variables.into_iter().unzip();
                json!({"names": names, "values": values, "gate": gate})
            }
        }
    };
    let gateways = policies.iter().filter(|policy| match Layout::of(policy) {
        Layout::Gateway(_) => true,
        Layout::Sidecar => false,
    });
    let routes: Value = gateways.map(|policy| (policy_key(policy), route(policy))).collect();
    let (mut variables, look_up) = split_map("routes", &routes);
    variables.extend([
        ("route".to_owned(), format!("{}.orValue(dyn({{}}))", look_up("request.namespace + '/' + variables.name"))),
        ("hasGateway".to_owned(), "size(variables.route) > 0".to_owned()),
    ]);
    variables
}

/// Returns an expression whose value is the message of the first requirement that a client pod breaks, or ''.
pub(super) fn refusal(settings: &ContainerSettings) -> String {
    let (context, mut expression) = (Context::client(settings, None), String::new());
    for requirement in requirements::rows(&context) {
        let is_broken = match (requirement.cel)(&context) {
            Cel::Forbid(is_broken) => is_broken,
            Cel::Require(is_met) => format!("!({is_met})"),
            Cel::RequireOfAnyPod(_) | Cel::Unchecked => continue,
        };
        expression += &format!("{is_broken}\n  ? {}\n: ", Value::from((requirement.message)(&context)));
    }
    expression + "''"
}

pub(super) fn mutations() -> Vec<String> {
    vec![set_variables("containers"), set_variables("initContainers"), set_resolver()]
}

/// Removes the start gate of an earlier run, so that the other mutations do not change it.
pub(super) fn remove_gate() -> String {
    remove_items("initContainers", &is_gate_cel())
}

/// Adds the start gate as the first init container, with the user and the resources that `inject` would give it.
pub(super) fn add_gate(image: &str) -> String {
    let add = |path: &str, value: &str| {
        format!("JSONPatch{{op: 'add', path: '/spec/initContainers/0{path}', value: {value}}}")
    };
    let existing = "variables.containers[0].?resources[?k].orValue({})";
    let copied = format!("{existing}.transformMap(r, amount, r in {}, string(amount))", strings(COPIED_RESOURCES));
    format!(
        "!variables.hasGateway ? [] :\n{} +\n[{},\n {},\n {}] +\n\
         ['requests', 'limits'].map(k,\n  {}) +\n\
         (dyn(object.spec).?securityContext.?runAsUser.orValue(1) != 0 ? [] :\n  [{}])",
        remove_gate(),
        add(
            "",
            &multiline_map(&container::to_json(&start_gate::container(image, &[start_gate::SUBCOMMAND.to_owned()])))
        ),
        add("/args", "variables.route.gate"),
        add("/resources", "{}"),
        add("/resources/' + k + '", &copied),
        add("/securityContext/runAsUser", &runtime::USER.to_string()),
    )
}

/// Gives the start gate the variable that its argument `--pod-uid` refers to, if it has that argument.
pub(super) fn add_pod_uid() -> String {
    format!(
        "!variables.hasGateway || !('{}' in variables.route.gate) ? [] :\n\
         [JSONPatch{{op: 'add', path: '/spec/initContainers/0/env', value: {}}}]",
        claim::pod_uid_argument(),
        literal(&json!([claim::pod_uid_variable()]))
    )
}

/// Sets the proxy variables. A container's own `NO_PROXY` is appended to ours, unless it starts with ours already
/// because the policy has run before.
fn set_variables(list: &str) -> String {
    let own = format!(
        "c.?env.orValue([]).filter(e, e.name in {} && e.?value.orValue('') != '')",
        strings(NO_PROXY_VARIABLES)
    );
    format!(
        "!('names' in variables.route) ? [] : variables.{list}.transformList(i, c,\n  \
         JSONPatch{{op: 'add', path: '/spec/{list}/' + string(i) + '/env', value:\n    \
         variables.route.names.transformList(j, n, dyn({{'name': string(n), 'value': string(\n      \
         [{own}].map(own,\n        \
         !(n in {}) || size(own) == 0 ? string(variables.route.values[j])\n        \
         : own[0].value.startsWith(variables.route.values[j]) ? string(own[0].value)\n        \
         : string(variables.route.values[j]) + ',' + string(own[0].value))[0])}})) +\n    \
         c.?env.orValue([]).filter(e, !(e.name in variables.route.names))}})",
        strings(NO_PROXY_VARIABLES)
    )
}

fn set_resolver() -> String {
    let existing = |field: &str| format!("dyn(object.spec).?dnsConfig.?{field}.orValue([])");
    let (searches, options) = (existing("searches"), existing("options"));
    format!(
        "!('nameservers' in variables.route) ? [] :\n\
         (has(dyn(object.spec).dnsConfig) ? [] : [JSONPatch{{op: 'add', path: '/spec/dnsConfig', value: {{}}}}]) +\n\
         [JSONPatch{{op: 'add', path: '/spec/dnsPolicy', value: 'None'}},\n \
         JSONPatch{{op: 'add', path: '/spec/dnsConfig/nameservers', value: variables.route.nameservers}},\n \
         JSONPatch{{op: 'add', path: '/spec/dnsConfig/searches', value:\n   \
         variables.route.searches.filter(s, !(s in {searches})) + {searches}.map(s, string(s))}}] +\n\
         (size({options}) > 0 ? [] : [JSONPatch{{op: 'add', path: '/spec/dnsConfig/options', value: []}}]) +\n\
         ({options}.exists(o, o.?name.orValue('') == 'ndots') ? [] :\n  \
         [JSONPatch{{op: 'add', path: '/spec/dnsConfig/options/-', value: {{'name': 'ndots', 'value': '{NDOTS}'}}}}])"
    )
}
