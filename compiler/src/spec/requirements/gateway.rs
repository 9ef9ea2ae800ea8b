//! Requirements that only a gateway's pod has. Those that it shares with the sidecar are in [`super::own_container`].

use serde_json::Value;

use super::own_container::{arguments_cel, check_field, require_of_our_container, settings_for_pod, unaltered_message};
use super::pod_checks::{DNS_OPTIONS_CEL, check_dns_options, check_nameservers, forbid_flag, forbid_flag_cel};
use super::row::{Cel, OnInject, Requirement};
use crate::format::cel::strings;
use crate::format::json::{is_set, items, list, text};
use crate::spec::claim::WATCH_FLAG;
use crate::spec::gateway::{ADDRESS_FLAG, LOW_PORTS_SYSCTL, canary_arguments, leading_arguments};
use crate::spec::layout::PodRole::Gateway;
use crate::spec::pod::drops_capability;
use crate::spec::problem::Problem;

const NOT_ISOLATED: &str = "the gateway is not isolated as it was generated to be";

pub(super) const ROWS: &[Requirement] = &[
    // The leading arguments may be followed by `--watch-pods`, `--canary-addr` and `--gateway-address`, in that order.
    Requirement {
        id: "gateway-arguments",
        roles: &[Gateway],
        on_inject: OnInject::Generates,
        message: |context| unaltered_message(context, "arguments"),
        check: |pod, context| {
            let expected = leading_arguments(&settings_for_pod(pod, context));
            check_field(pod, context, "args", |container| {
                let arguments = match list(container, "/args") {
                    [rest @ .., flag, _address] if flag == ADDRESS_FLAG => rest,
                    all => all,
                };
                let arguments = arguments.strip_suffix(&canary_arguments().map(Value::from)).unwrap_or(arguments);
                arguments.strip_suffix(&[Value::from(WATCH_FLAG)]).unwrap_or(arguments) == expected
            })
        },
        cel: |context| {
            let matches = format!(
                "[{}].exists(leading, [leading, leading + ['{WATCH_FLAG}']].exists(usual,\n    \
                 [usual, usual + {}].exists(start,\n      \
                 c.args == start ||\n      \
                 c.args == start + ['{ADDRESS_FLAG}', string(c.args[size(c.args) - 1])])))",
                arguments_cel(context, leading_arguments),
                strings(canary_arguments())
            );
            require_of_our_container(context, &["size(c.?args.orValue([])) > 0", &matches])
        },
    },
    Requirement {
        id: "gateway-probes-run-no-command",
        roles: &[Gateway],
        on_inject: OnInject::Generates,
        message: |context| unaltered_message(context, "probes"),
        check: |pod, context| {
            let check = |probe| check_field(pod, context, probe, |gateway| !is_set(gateway, &format!("/{probe}/exec")));
            ["readinessProbe", "livenessProbe"].into_iter().flat_map(check).collect()
        },
        cel: |context| {
            require_of_our_container(
                context,
                &["!c.?readinessProbe.?exec.hasValue()", "!c.?livenessProbe.?exec.hasValue()"],
            )
        },
    },
    Requirement {
        id: "gateway-security-context",
        roles: &[Gateway],
        on_inject: OnInject::Generates,
        message: |context| unaltered_message(context, "securityContext"),
        check: |pod, context| {
            let sysctls = list(pod, "/spec/securityContext/sysctls");
            check_field(pod, context, "securityContext", |container| {
                !is_set(container, "/securityContext/privileged")
                    && list(container, "/securityContext/capabilities/add").is_empty()
                    && drops_capability(container, "ALL")
                    && sysctls.iter().all(|sysctl| text(sysctl, "/name") == LOW_PORTS_SYSCTL)
            })
        },
        cel: |context| {
            let conditions = [
                "!c.?securityContext.?privileged.orValue(false)",
                "size(c.?securityContext.?capabilities.?add.orValue([])) == 0",
                "'ALL' in c.?securityContext.?capabilities.?drop.orValue([])",
                &format!("variables.pod.?securityContext.?sysctls.orValue([]).all(s, s.name == '{LOW_PORTS_SYSCTL}')"),
            ];
            require_of_our_container(context, &conditions)
        },
    },
    Requirement {
        id: "gateway-uses-cluster-dns",
        roles: &[Gateway],
        on_inject: OnInject::Generates,
        message: |_| "dnsConfig or hostAliases could decide which addresses the allowed names lead to".to_owned(),
        check: |pod, context| {
            let message = "a nameserver or a host alias could make allowed domains resolve to any IP address";
            let aliases =
                items(pod, "/spec/hostAliases").into_iter().map(|(at, _)| Problem::new(at, message, "remove it"));
            let nameservers = check_nameservers(pod, context, message, "remove it");
            nameservers.into_iter().chain(check_dns_options(pod)).chain(aliases).collect()
        },
        cel: |_| {
            Cel::Require(format!(
                "size(variables.pod.?dnsConfig.?nameservers.orValue([])) == 0 &&\n\
                 {DNS_OPTIONS_CEL} &&\n\
                 size(variables.pod.?hostAliases.orValue([])) == 0"
            ))
        },
    },
    Requirement {
        id: "gateway-host-network",
        roles: &[Gateway],
        on_inject: OnInject::Generates,
        message: |_| "a gateway may not have hostNetwork".to_owned(),
        check: |pod, _| forbid_flag(pod, "hostNetwork", NOT_ISOLATED),
        cel: |_| forbid_flag_cel("hostNetwork"),
    },
    Requirement {
        id: "gateway-host-pid",
        roles: &[Gateway],
        on_inject: OnInject::Generates,
        message: |_| "a gateway may not have hostPID".to_owned(),
        check: |pod, _| forbid_flag(pod, "hostPID", NOT_ISOLATED),
        cel: |_| forbid_flag_cel("hostPID"),
    },
    Requirement {
        id: "gateway-shared-processes",
        roles: &[Gateway],
        on_inject: OnInject::Generates,
        message: |_| "a gateway may not have shareProcessNamespace".to_owned(),
        check: |pod, _| forbid_flag(pod, "shareProcessNamespace", NOT_ISOLATED),
        cel: |_| forbid_flag_cel("shareProcessNamespace"),
    },
];
