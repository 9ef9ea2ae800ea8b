//! The CEL that leads a new pod to its gateway, as `inject` would.

use egress_policy::CompiledPolicy;
use serde_json::{Value, json};

use super::cel::{spread, strings, table};
use super::mutation::{clear, key};
use crate::inject::Settings;
use crate::inject::escapes::{NODE_NAMESPACES, SANDBOXES};
use crate::inject::gate::{self, COPIED_RESOURCES};
use crate::inject::route::{NDOTS, NO_PROXY, Route};
use crate::render::{GATEWAY_LABEL, SIDECAR_LABEL};
use crate::{layout, sidecar};

/// Whether the container `c` is a start gate, whatever its image.
const IS_GATE: &str =
    "c.name == 'egress-gate' && !has(c.command) && size(c.?args.orValue([])) > 0 && c.args[0] == 'gate'";

/// `route` is that of the pod's policy, and is empty in the sidecar layout. Such a policy always has a namespace.
pub(super) fn variables(policies: &[&CompiledPolicy]) -> Vec<(String, String)> {
    let route = |policy: &CompiledPolicy| {
        let gate = gate::for_gateway(policy, policy.namespace());
        match Route::new(policy, policy.namespace()) {
            Route::Resolver { address, searches } => {
                json!({"nameservers": [address], "searches": searches, "gate": gate})
            }
            Route::Proxy(variables) => {
                let (names, values): (Vec<_>, Vec<_>) = variables.into_iter().unzip();
                json!({"names": names, "values": values, "gate": gate})
            }
        }
    };
    let gateways = policies.iter().filter(|policy| layout::is_gateway(policy));
    let routes: Value = gateways.map(|policy| (key(policy), route(policy))).collect();
    let (mut variables, look_up) = table("routes", &routes);
    variables.extend([
        ("route".to_owned(), format!("{}.orValue(dyn({{}}))", look_up("request.namespace + '/' + variables.name"))),
        ("hasGateway".to_owned(), "size(variables.route) > 0".to_owned()),
    ]);
    variables
}

/// Why a pod cannot be a gateway's client, or nothing. No validating policy looks at such a pod.
pub(super) fn refusal(settings: &Settings) -> String {
    let mut checks: Vec<(String, String)> = Vec::new();
    for (key, reason) in NODE_NAMESPACES {
        checks.push((format!("dyn(object.spec).?{key}.orValue(false)"), format!("with {key}, {reason}")));
    }
    checks.push((
        format!("{}.exists(k, k in object.metadata.labels)", strings([GATEWAY_LABEL, SIDECAR_LABEL])),
        format!("a workload of the gateway layout has neither {GATEWAY_LABEL} nor {SIDECAR_LABEL} as a label"),
    ));
    checks.push((
        format!(
            "!dyn(object.spec).?runtimeClassName.orValue('').matches('(?i){}') &&\n    \
             (variables.containers + variables.initContainers).exists(c,\n      \
             c.?securityContext.?privileged.orValue(false))",
            SANDBOXES.join("|")
        ),
        "a privileged container could leave the pod's network".to_owned(),
    ));
    checks.push((
        "'nameservers' in variables.route &&\n    \
         dyn(object.spec).?dnsConfig.?nameservers.orValue([]).exists(n, !(n in variables.route.nameservers))"
            .to_owned(),
        "the gateway must be the pod's only resolver".to_owned(),
    ));
    if settings.has_gate {
        let is_foreign = format!("c.name == '{}' && !({IS_GATE})", gate::NAME);
        let takes_the_name = format!(
            "variables.containers.exists(c, c.name == '{}') || variables.initContainers.exists(c,\n    {is_foreign})",
            gate::NAME
        );
        checks.push((takes_the_name, format!("the start gate needs the name {}", gate::NAME)));
    }
    if let Some(secret) = settings.auth_secret() {
        let unused = super::rules::unused(&strings([secret]), "(variables.containers + variables.initContainers)");
        checks.push((format!("!{unused}"), super::rules::AUTH_LEAK.to_owned()));
    }
    let checks = checks.into_iter().map(|(holds, message)| format!("{holds}\n  ? {}\n: ", Value::from(message)));
    checks.collect::<String>() + "''"
}

pub(super) fn mutations() -> Vec<String> {
    vec![set_variables("containers"), set_variables("initContainers"), set_resolver()]
}

/// Takes out an earlier gate, so that the other mutations leave it alone.
pub(super) fn remove_gate() -> String {
    clear("initContainers", IS_GATE)
}

/// Puts the gate first, with the user and the resources that `inject` would give it.
pub(super) fn add_gate(image: &str) -> String {
    let add = |path: &str, value: &str| {
        format!("JSONPatch{{op: 'add', path: '/spec/initContainers/0{path}', value: {value}}}")
    };
    let written = "variables.containers[0].?resources[?k].orValue({})";
    let copied = format!("{written}.transformMap(r, amount, r in {}, string(amount))", strings(COPIED_RESOURCES));
    format!(
        "!variables.hasGateway ? [] :\n{} +\n[{},\n {},\n {}] +\n\
         ['requests', 'limits'].map(k,\n  {}) +\n\
         (dyn(object.spec).?securityContext.?runAsUser.orValue(1) != 0 ? [] :\n  [{}])",
        remove_gate(),
        add("", &spread(&gate::container(image, &[gate::SUBCOMMAND.to_owned()]))),
        add("/args", "variables.route.gate"),
        add("/resources", "{}"),
        add("/resources/' + k + '", &copied),
        add("/securityContext/runAsUser", &sidecar::USER.to_string()),
    )
}

/// A container's own NO_PROXY is added to ours. When this runs again, ours is there already and stays.
fn set_variables(list: &str) -> String {
    let own = format!("c.?env.orValue([]).filter(e, e.name in {} && e.?value.orValue('') != '')", strings(NO_PROXY));
    format!(
        "!('names' in variables.route) ? [] : variables.{list}.transformList(i, c,\n  \
         JSONPatch{{op: 'add', path: '/spec/{list}/' + string(i) + '/env', value:\n    \
         variables.route.names.transformList(j, n, dyn({{'name': string(n), 'value': string(\n      \
         [{own}].map(own,\n        \
         !(n in {}) || size(own) == 0 ? string(variables.route.values[j])\n        \
         : own[0].value.startsWith(variables.route.values[j]) ? string(own[0].value)\n        \
         : string(variables.route.values[j]) + ',' + string(own[0].value))[0])}})) +\n    \
         c.?env.orValue([]).filter(e, !(e.name in variables.route.names))}})",
        strings(NO_PROXY)
    )
}

fn set_resolver() -> String {
    let written = |field: &str| format!("dyn(object.spec).?dnsConfig.?{field}.orValue([])");
    let (searches, options) = (written("searches"), written("options"));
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
