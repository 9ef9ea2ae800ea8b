//! The sidecar's container.

use egress_tiers::Resources;
use k8s_openapi::api::core::v1::{Capabilities, Container, Probe, SecurityContext};

use super::container::{self, SIDECAR_NAME};
use super::resources;
use super::runtime::USER;
use super::settings::ContainerSettings;

/// The sidecar must not have these fields. Each could run another command in its container, or change a setting.
pub(crate) const FORBIDDEN_FIELDS: [&str; 8] =
    ["command", "env", "envFrom", "lifecycle", "livenessProbe", "readinessProbe", "volumeDevices", "workingDir"];

pub(crate) fn arguments(settings: &ContainerSettings) -> Vec<String> {
    // The sidecar refuses to run in what looks like a host's network namespace, and a Kata guest looks like one. The
    // flag is safe, because `inject` and admission refuse a pod that really has `hostNetwork`.
    let allow_host_network = vec!["--allow-host-network".to_owned()];
    [container::policy_arguments(), allow_host_network, container::settings_arguments(settings)].concat()
}

/// Returns the sidecar as a native sidecar container: an init container that keeps running.
pub(crate) fn container(settings: &ContainerSettings, resources: &Resources) -> Container {
    let security_context = SecurityContext {
        run_as_user: Some(USER.into()),
        run_as_group: Some(USER.into()),
        // A non-root user gets NET_ADMIN only through a file capability, which some runtimes ignore if this is false.
        allow_privilege_escalation: Some(true),
        capabilities: Some(Capabilities {
            drop: Some(vec!["ALL".to_owned()]),
            add: Some(vec!["NET_ADMIN".to_owned()]),
        }),
        ..container::restricted_security_context()
    };
    Container {
        restart_policy: Some("Always".to_owned()),
        startup_probe: Some(Probe {
            period_seconds: Some(1),
            failure_threshold: Some(60),
            ..container::health_probe()
        }),
        security_context: Some(security_context),
        resources: resources::to_requirements(resources),
        ..container::enforcer(SIDECAR_NAME, arguments(settings), settings)
    }
}
