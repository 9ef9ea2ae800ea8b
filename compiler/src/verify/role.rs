//! Builds the Jobs of a verification, and the Service for the listener.

use egress_policy::Labels;
use egress_tiers::{Platform, Profile};
use k8s_openapi::api::batch::v1::{Job, JobSpec};
use k8s_openapi::api::core::v1::{PodSpec, PodTemplateSpec, Service, ServicePort, ServiceSpec};
use k8s_openapi::api::networking::v1::NetworkPolicy;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;
use serde_json::Value;

use crate::backend::kubernetes::network_policy::network_policy;
use crate::compile::plan::rules::EgressRule;
use crate::format::key_order;
use crate::format::manifest::Manifest;
use crate::spec::{container, names, resources};

/// How long the other Jobs wait for the listener or the gateway. They must give up before the documented `kubectl wait`
/// does.
pub(super) const WAIT_SECONDS: u32 = 120;
/// The label on every object and pod. Its value is the name of the policy under test.
const RUN_LABEL: &str = "egress-verify";
const ROLE_LABEL: &str = "egress-probe";
/// The probe's user ID. Any user except root and the sidecar's would work.
const USER: u32 = 65532;
/// How long a Job may run, including pulling its image, and how long it is kept afterwards so that its log can be read.
const DEADLINE_SECONDS: i32 = 900;

/// The first `window` pods may start before the listener. They wait for it, so the later ones test their very first
/// connection against a running listener.
const WINDOW_PODS: i32 = 6;
const WINDOW_PODS_AT_ONCE: i32 = 2;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    /// Accepts the connections of the other Jobs.
    Listener,
    /// Must reach the listener. Otherwise a failure to reach it would prove nothing.
    Control,
    /// Runs under the policy without a sidecar, so only the CNI restricts it.
    Bare,
    /// Like `Bare`, but as several new pods that attempt a forbidden connection as soon as they start.
    Window,
    /// Is unrestricted, and must reach each canary. Otherwise a start gate would open without testing anything.
    Canary,
    /// Runs under the policy, with the sidecar.
    Sidecar,
    /// Runs under the policy, as a client of its gateway.
    Client,
    /// Runs under the policy, with a claim that denies everything.
    Claimed,
}

impl Role {
    fn as_str(self) -> &'static str {
        match self {
            Self::Listener => "listener",
            Self::Control => "control",
            Self::Bare => "bare",
            Self::Window => "window",
            Self::Canary => "canary",
            Self::Sidecar => "sidecar",
            Self::Client => "client",
            Self::Claimed => "claimed",
        }
    }
}

/// One verification of one policy.
pub(super) struct Run<'a> {
    pub policy: &'a str,
    pub namespace: Option<&'a str>,
    pub image: &'a str,
    /// Whether the policy's pods run the sidecar.
    pub has_sidecar: bool,
}

impl Run<'_> {
    pub fn copy_name(&self) -> String {
        names::copy_name(self.policy, "verify")
    }

    pub fn name(&self, role: Role) -> String {
        format!("{}-{}", names::object_name(&self.copy_name()), role.as_str())
    }

    /// Returns the labels that every pod of the verification has.
    pub fn labels(&self) -> Labels {
        Labels::from([(RUN_LABEL.to_owned(), self.policy.to_owned())])
    }

    pub fn labels_of(&self, role: Role) -> Labels {
        let mut labels = self.labels();
        labels.insert(ROLE_LABEL.to_owned(), role.as_str().to_owned());
        labels
    }

    pub fn metadata(&self, role: Role) -> ObjectMeta {
        let mut metadata = names::metadata(self.name(role), self.namespace, None);
        metadata.labels.get_or_insert_default().extend(self.labels_of(role));
        metadata
    }

    /// Returns a pod template that runs `egress-sidecar probe`. It meets Pod Security's `restricted` level.
    pub fn template(&self, role: Role, arguments: &[String], profile: &Profile) -> Value {
        let mut probe = container::unprivileged("probe", self.image, [&["probe".to_owned()], arguments].concat());
        // The probe is the same program as the sidecar, so it requests the same resources, which the namespace must
        // already allow.
        let default_resources = resources::sidecar_default();
        probe.resources = resources::to_requirements(profile.sidecar_resources.as_ref().unwrap_or(&default_resources));
        // OpenShift assigns a user from the namespace's own range, and rejects any other.
        if profile.platform != Platform::OpenShift
            || role == Role::Sidecar
            || (role == Role::Claimed && self.has_sidecar)
        {
            probe.security_context.get_or_insert_default().run_as_user = Some(USER.into());
        }
        let spec = PodSpec {
            restart_policy: Some("Never".to_owned()),
            termination_grace_period_seconds: Some(1),
            automount_service_account_token: Some(false),
            containers: vec![probe],
            ..PodSpec::default()
        };
        let metadata = ObjectMeta { labels: Some(self.labels_of(role)), ..ObjectMeta::default() };
        let mut template =
            key_order::field_to_json("template", &PodTemplateSpec { metadata: Some(metadata), spec: Some(spec) });
        key_order::move_to_front(&mut template, "/spec", &["restartPolicy", "terminationGracePeriodSeconds"]);
        template
    }

    /// Even the listener is a Job, because some CNIs skip a pod without an owner, and a finished Job deletes itself.
    ///
    /// The template is JSON, because `inject` may have edited it.
    pub fn job(&self, role: Role, comment: &str, template: Value) -> Manifest {
        let spec = JobSpec {
            completions: (role == Role::Window).then_some(WINDOW_PODS),
            parallelism: (role == Role::Window).then_some(WINDOW_PODS_AT_ONCE),
            backoff_limit: Some(0),
            active_deadline_seconds: Some(DEADLINE_SECONDS.into()),
            ttl_seconds_after_finished: Some(DEADLINE_SECONDS),
            ..JobSpec::default()
        };
        let mut manifest =
            with_labels_first(comment, &Job { metadata: self.metadata(role), spec: Some(spec), status: None });
        if let Some(empty_template) = manifest.object.pointer_mut("/spec/template") {
            *empty_template = template;
        }
        manifest
    }

    pub fn network_policy(&self, role: Role, rules: &[EgressRule]) -> NetworkPolicy {
        network_policy(self.metadata(role), &self.labels_of(role), rules)
    }

    pub fn service(&self, ports: &[u16]) -> Manifest {
        let port = |number: &u16| ServicePort {
            name: Some(format!("port-{number}")),
            port: (*number).into(),
            target_port: Some(IntOrString::Int((*number).into())),
            ..ServicePort::default()
        };
        let spec = ServiceSpec {
            selector: Some(self.labels_of(Role::Listener)),
            ports: Some(ports.iter().map(port).collect()),
            ..ServiceSpec::default()
        };
        let service = Service { metadata: self.metadata(Role::Listener), spec: Some(spec), status: None };
        with_labels_first("How the other pods find the listener.", &service)
    }
}

/// Earlier releases wrote the labels of these objects before their name, and released manifests must not change.
fn with_labels_first(comment: &str, object: &impl serde::Serialize) -> Manifest {
    let mut manifest = Manifest::new(comment, object);
    key_order::move_to_front(&mut manifest.object, "/metadata", &["labels"]);
    manifest
}
