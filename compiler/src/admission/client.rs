//! The CEL that leads a new pod to its gateway, as `inject` would.

use egress_policy::CompiledPolicy;
use serde_json::{Value, json};

use super::cel::{spread, strings};
use super::mutation::key;
use crate::inject::escapes::{NODE_NAMESPACES, SANDBOXES};
use crate::inject::route::{NDOTS, NO_PROXY, Route};
use crate::layout;
use crate::render::{GATEWAY_LABEL, SIDECAR_LABEL};

/// `route` is that of the pod's policy, and is empty in the sidecar layout. Such a policy always has a namespace.
pub(super) fn variables(policies: &[&CompiledPolicy]) -> Vec<(&'static str, String)> {
    let route = |policy: &CompiledPolicy| match Route::new(policy, policy.namespace()) {
        Route::Resolver { address, searches } => json!({"nameservers": [address], "searches": searches}),
        Route::Proxy(variables) => {
            let (names, values): (Vec<_>, Vec<_>) = variables.into_iter().unzip();
            json!({"names": names, "values": values})
        }
    };
    let gateways = policies.iter().filter(|policy| layout::is_gateway(policy));
    let routes: Value = gateways.map(|policy| (key(policy), route(policy))).collect();
    let routes = if routes == json!({}) { json!({"": {}}) } else { routes };
    vec![
        ("route", format!("dyn({})[?(request.namespace + '/' + variables.name)].orValue(dyn({{}}))", spread(&routes))),
        ("hasGateway", "size(variables.route) > 0".to_owned()),
    ]
}

/// Why a pod cannot be a gateway's client, or nothing. No validating policy looks at such a pod.
pub(super) fn refusal(auth_secret: Option<&str>) -> String {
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
    if let Some(secret) = auth_secret {
        let unused = super::rules::unused(&strings([secret]), "(variables.containers + variables.initContainers)");
        checks.push((format!("!{unused}"), super::rules::AUTH_LEAK.to_owned()));
    }
    let checks = checks.into_iter().map(|(holds, message)| format!("{holds}\n  ? {}\n: ", Value::from(message)));
    checks.collect::<String>() + "''"
}

pub(super) fn mutations() -> Vec<String> {
    vec![set_variables("containers"), set_variables("initContainers"), set_resolver()]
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
