//! The admission policy's CEL, built from the constants that `inject` uses so that the two cannot drift apart.
//!
//! It keeps to what Kubernetes 1.30 takes: the standard functions, optional fields, and list literals of one type.
//! Every loop is over the pod's own lists, so the cost grows with the pod's size and no faster.

use std::net::IpAddr;

use egress_policy::Layout;

use super::cel::strings;
use super::program;
use crate::inject::Settings;
use crate::inject::container::{self, HEALTH_PATH, NAME, POLICY_VOLUME, TOKEN_VOLUME};
use crate::inject::decryption::{AUTHORITY_VOLUME, SOURCE_VOLUMES};
use crate::inject::hazards::{FORBIDDEN_CAPABILITIES, GVISOR, HARMLESS_SYSCTLS, SHARED_NAMESPACES};
use crate::render::{SIDECAR_LABEL, TIER_LABEL};
use crate::sidecar::{API_PORT, PORTS, USER};

pub(super) const AUTH_LEAK: &str = "the Secret that logs in to the company's proxy is not for the workload";

/// A message, and the expression that must hold.
pub(super) type Validation = (String, String);

/// `body`, for each container `c` of a variable.
pub(super) fn each(variable: &str, body: &[&str]) -> String {
    format!("variables.{variable}.all(c,\n  {})", body.join(" &&\n  "))
}

pub(super) fn conditions(label: &str) -> [(&'static str, String); 2] {
    [
        // The selector also matches a pod that is losing the label, which only narrows what it reaches.
        ("labelled", format!("has(object.metadata.labels) && '{label}' in object.metadata.labels")),
        // Pods admitted under an earlier image must still get their status, and lose their finalizers.
        (
            "changed",
            "oldObject == null || !has(oldObject.metadata.labels) || !has(object.metadata.labels) ||\n\
             oldObject.metadata.labels != object.metadata.labels || oldObject.spec != object.spec"
                .to_owned(),
        ),
    ]
}

/// What both policies know of a pod that has this label.
pub(super) fn common_variables(label: &str) -> [(&'static str, String); 5] {
    [
        // To the type checker an ephemeral container is not a container, and lists of the two do not join.
        ("pod", "dyn(object.spec)".to_owned()),
        ("policy", format!("object.metadata.labels['{label}']")),
        ("volumes", "variables.pod.?volumes.orValue([])".to_owned()),
        ("sources", format!("variables.volumes.filter(v, v.name.startsWith('{SOURCE_VOLUMES}') && has(v.secret))")),
        (
            "tokens",
            format!(
                "variables.volumes.filter(v, v.name == '{TOKEN_VOLUME}' && has(v.secret))\n  \
                 .map(v, v.secret.secretName)"
            ),
        ),
    ]
}

pub(super) fn variables() -> Vec<(&'static str, String)> {
    let [pod, policy, volumes, sources, tokens] = common_variables(SIDECAR_LABEL);
    vec![
        pod,
        policy,
        ("init", "variables.pod.?initContainers.orValue([])".to_owned()),
        volumes,
        ("sidecar", format!("variables.init.filter(c, c.name == '{NAME}')")),
        (
            "others",
            format!(
                "variables.init.filter(c, c.name != '{NAME}') +\n\
                 variables.pod.containers + variables.pod.?ephemeralContainers.orValue([])"
            ),
        ),
        sources,
        tokens,
    ]
}

pub(super) fn validations(images: &[String], resolvers: &[IpAddr], settings: &Settings) -> Vec<Validation> {
    let mut validations = [labels(), sidecar(images, settings), pod(resolvers), others()].concat();
    if let Some(secret) = settings.auth_secret() {
        validations.push((AUTH_LEAK.to_owned(), unused(&strings([secret]), "variables.others")));
    }
    validations
}

/// Images can be swapped, so a pod that looks right now may have run anything before.
pub(super) fn fixed_label(label: &str) -> Validation {
    (
        format!("the label {label} cannot be added to a pod or changed; create a new pod"),
        format!("oldObject == null ||\noldObject.metadata.?labels[?'{label}'].orValue('?') == variables.policy"),
    )
}

fn labels() -> Vec<Validation> {
    vec![
        fixed_label(SIDECAR_LABEL),
        (
            format!("the label {TIER_LABEL} would add a tier's rules to the policy's"),
            format!("!('{TIER_LABEL}' in object.metadata.labels)"),
        ),
    ]
}

fn sidecar(images: &[String], settings: &Settings) -> Vec<Validation> {
    let injected = |what: &str| program::as_written("sidecar", what);
    let arguments = program::arguments(settings, Layout::Sidecar, container::arguments);
    let start = vec![
        (
            format!("the first init container must be {NAME}, with restartPolicy Always; use `egress-compile inject`"),
            format!(
                "size(variables.init) > 0 && variables.init[0].name == '{NAME}' &&\n\
                 variables.init[0].?restartPolicy.orValue('') == 'Always'"
            ),
        ),
        program::image("sidecar", images),
        (injected("arguments"), each("sidecar", &[&format!("c.?args.orValue([]) == {arguments}")])),
    ];
    let running = vec![
        (
            injected("startup probe"),
            each(
                "sidecar",
                &[
                    &format!("c.?startupProbe.?httpGet.?path.orValue('') == '{HEALTH_PATH}'"),
                    &format!("c.startupProbe.httpGet.port == {API_PORT}"),
                    "!has(c.startupProbe.httpGet.host)",
                ],
            ),
        ),
        (
            injected("securityContext"),
            each(
                "sidecar",
                &[
                    &format!("c.?securityContext.?runAsUser.orValue(0) == {USER}"),
                    &format!("c.securityContext.?runAsGroup.orValue(0) == {USER}"),
                    "c.securityContext.?readOnlyRootFilesystem.orValue(false)",
                    "!c.securityContext.?privileged.orValue(false)",
                    "c.securityContext.?capabilities.?add.orValue([]) == ['NET_ADMIN']",
                    "'ALL' in c.securityContext.?capabilities.?drop.orValue([])",
                ],
            ),
        ),
    ];
    [start, program::nothing_else("sidecar", &container::SIDECAR_LACKS, settings), running, program::mounts("sidecar")]
        .concat()
}

/// That no volume but the token's, and none of `containers`, names one of `secrets`. Both are expressions.
pub(super) fn unused(secrets: &str, containers: &str) -> String {
    unused_but_in(&format!("v.name == '{TOKEN_VOLUME}'"), secrets, containers)
}

/// The same, but for the volumes `v` of which `is_own` holds.
fn unused_but_in(is_own: &str, secrets: &str, containers: &str) -> String {
    format!(
        "{secrets}.all(token,\n  \
         variables.volumes.all(v, {is_own} ||\n    \
         v.?secret.?secretName.orValue('') != token &&\n    \
         v.?projected.?sources.orValue([]).all(s, s.?secret.?name.orValue('') != token)) &&\n  \
         {containers}.all(c,\n    \
         c.?env.orValue([]).all(e, e.?valueFrom.?secretKeyRef.?name.orValue('') != token) &&\n    \
         c.?envFrom.orValue([]).all(e, e.?secretRef.?name.orValue('') != token)))"
    )
}

fn pod(resolvers: &[IpAddr]) -> Vec<Validation> {
    let shared = |(key, reason)| (format!("with {key}, {reason}"), format!("!variables.pod.?{key}.orValue(false)"));
    let mut validations = Vec::from(SHARED_NAMESPACES.map(shared));
    validations.extend([
        (
            "gVisor lacks the nftables that the sidecar needs".to_owned(),
            format!("!variables.pod.?runtimeClassName.orValue('').matches('(?i){}')", GVISOR.join("|")),
        ),
        (
            "a network sysctl could weaken the firewall".to_owned(),
            format!(
                "variables.pod.?securityContext.?sysctls.orValue([]).all(s, \
                 !s.name.startsWith('net') || s.name in\n  {})",
                strings(HARMLESS_SYSCTLS).replace(", ", ",\n   ")
            ),
        ),
        (
            "a nameserver or an odd option in dnsConfig could decide which addresses the allowed names open".to_owned(),
            format!(
                "variables.pod.?dnsConfig.?nameservers.orValue([]).all(n, n in {}) &&\n\
                 variables.pod.?dnsConfig.?options.orValue([]).all(o,\n  \
                 (o.?name.orValue('') + o.?value.orValue('')).matches('^[A-Za-z0-9_:.-]*$'))",
                strings(resolvers)
            ),
        ),
    ]);
    validations
}

fn others() -> Vec<Validation> {
    let dropped = "c.?securityContext.?capabilities.?drop.orValue([])";
    vec![
        (
            "a privileged container could remove the firewall".to_owned(),
            each("others", &["!c.?securityContext.?privileged.orValue(false)"]),
        ),
        (
            format!("only the sidecar may add a capability among {}", FORBIDDEN_CAPABILITIES.join(", ")),
            each(
                "others",
                &[&format!(
                    "c.?securityContext.?capabilities.?add.orValue([]).all(a,\n    !a.matches('(?i)^(CAP_)?({})$'))",
                    FORBIDDEN_CAPABILITIES.join("|")
                )],
            ),
        ),
        (
            format!("every other container must drop ALL, or {}", container::DROPPED.join(" and ")),
            each(
                "others",
                &[&format!("'ALL' in {dropped} ||\n  {}.all(d, d in {dropped})", strings(container::DROPPED))],
            ),
        ),
        (
            format!("the user {USER} is the sidecar's"),
            format!(
                "variables.pod.?securityContext.?runAsUser.orValue(0) != {USER} &&\n{}",
                each("others", &[&format!("c.?securityContext.?runAsUser.orValue(0) != {USER}")])
            ),
        ),
        (
            format!("the sidecar listens on the ports {PORTS:?}"),
            each("others", &[&format!("c.?ports.orValue([]).all(p, !(p.containerPort in {PORTS:?}))")]),
        ),
        (
            "no container may target the sidecar, or mount its volumes".to_owned(),
            each(
                "others",
                &[
                    &format!("c.?targetContainerName.orValue('') != '{NAME}'"),
                    &format!(
                        "c.?volumeMounts.orValue([]).all(m,\n    !(m.name in {}) && !m.name.startsWith('{SOURCE_VOLUMES}'))",
                        strings([POLICY_VOLUME, TOKEN_VOLUME, AUTHORITY_VOLUME])
                    ),
                ],
            ),
        ),
        (
            "with the sidecar's token, the workload could rewrite its own policy".to_owned(),
            unused("variables.tokens", "variables.others"),
        ),
        (
            "a Secret that holds a credential is not for the workload".to_owned(),
            unused_but_in(
                &format!("v.name.startsWith('{SOURCE_VOLUMES}')"),
                "variables.sources.map(v, v.secret.secretName)",
                "variables.others",
            ),
        ),
    ]
}
