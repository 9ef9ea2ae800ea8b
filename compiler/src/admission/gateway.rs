//! The CEL that keeps the gateway's label off every pod but a gateway as the compiler writes it.

use egress_policy::Layout;

use super::cel::strings;
use super::program;
use super::rules::{self, Validation, each};
use crate::inject::Settings;
use crate::inject::container::GATEWAY_LACKS;
use crate::inject::hazards::SHARED_NAMESPACES;
use crate::render::gateway::{self, ADDRESS_FLAG, LOW_PORTS};
use crate::render::{GATEWAY_LABEL, SIDECAR_LABEL, TIER_LABEL};

pub(super) fn variables() -> Vec<(&'static str, String)> {
    let mut variables = Vec::from(rules::common_variables(GATEWAY_LABEL));
    variables.push(("gateway", "variables.pod.containers".to_owned()));
    variables
}

pub(super) fn validations(images: &[String], settings: &Settings) -> Vec<Validation> {
    let written = |what: &str| program::as_written("gateway", what);
    let mut validations = vec![
        rules::fixed_label(GATEWAY_LABEL),
        (
            format!("the labels {SIDECAR_LABEL} and {TIER_LABEL} are for workloads, not for a gateway"),
            format!("{}.all(k, !(k in object.metadata.labels))", strings([SIDECAR_LABEL, TIER_LABEL])),
        ),
        (
            format!("a pod labelled {GATEWAY_LABEL} runs the gateway, and no other container"),
            "size(variables.gateway) == 1 && size(variables.pod.?initContainers.orValue([])) == 0 &&\n\
             size(variables.pod.?ephemeralContainers.orValue([])) == 0"
                .to_owned(),
        ),
        (written("arguments"), arguments(settings)),
        (
            written("probes"),
            each("gateway", &["!c.?readinessProbe.?exec.hasValue()", "!c.?livenessProbe.?exec.hasValue()"]),
        ),
        (
            written("securityContext"),
            each(
                "gateway",
                &[
                    "!c.?securityContext.?privileged.orValue(false)",
                    "size(c.?securityContext.?capabilities.?add.orValue([])) == 0",
                    "'ALL' in c.?securityContext.?capabilities.?drop.orValue([])",
                    &format!("variables.pod.?securityContext.?sysctls.orValue([]).all(s, s.name == '{LOW_PORTS}')"),
                ],
            ),
        ),
        (
            "dnsConfig or hostAliases could decide which addresses the allowed names lead to".to_owned(),
            "size(variables.pod.?dnsConfig.?nameservers.orValue([])) == 0 &&\n\
             variables.pod.?dnsConfig.?options.orValue([]).all(o,\n  \
             (o.?name.orValue('') + o.?value.orValue('')).matches('^[A-Za-z0-9_:.-]*$')) &&\n\
             size(variables.pod.?hostAliases.orValue([])) == 0"
                .to_owned(),
        ),
    ];
    for (key, _) in SHARED_NAMESPACES {
        validations.push((format!("a gateway may not have {key}"), format!("!variables.pod.?{key}.orValue(false)")));
    }
    validations.push(program::image("gateway", images));
    validations.extend(program::nothing_else("gateway", &GATEWAY_LACKS, settings));
    validations.extend(program::mounts("gateway"));
    validations
}

/// The usual ones, then at most a canary, and then at most an address.
fn arguments(settings: &Settings) -> String {
    let usual = program::arguments(settings, Layout::Gateway, gateway::arguments);
    let matches = format!(
        "[{usual}].all(usual,\n    \
         [usual, usual + {}].exists(start,\n      \
         c.args == start ||\n      \
         c.args == start + ['{ADDRESS_FLAG}', string(c.args[size(c.args) - 1])]))",
        strings(gateway::canary_arguments())
    );
    each("gateway", &["size(c.?args.orValue([])) > 0", &matches])
}
