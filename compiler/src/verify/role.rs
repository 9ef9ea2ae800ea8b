//! Builds the Jobs of a verification, and the Service for the listener.

use egress_policy::Labels;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use serde_json::{Value, json};

use crate::plan::EgressRule;
use crate::render::{self, Manifest};

/// The label on every object and pod. Its value is the name of the policy under test.
const RUN_LABEL: &str = "egress-verify";
const ROLE_LABEL: &str = "egress-probe";
/// The probe's user ID. Any user except root and the sidecar's would work.
const USER: u32 = 65532;
/// How long a Job may run, including pulling its image, and how long it is kept afterwards so that its log can be read.
const DEADLINE_SECONDS: u32 = 900;

/// The first `window` pods may start before the listener. They wait for it, so the later ones test their very first
/// connection against a running listener.
const WINDOW_PODS: u32 = 6;
const WINDOW_PODS_AT_ONCE: u32 = 2;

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
        }
    }
}

/// One verification of one policy.
pub(super) struct Run<'a> {
    pub policy: &'a str,
    pub namespace: Option<&'a str>,
    pub image: &'a str,
}

impl Run<'_> {
    pub fn copy_name(&self) -> String {
        render::copy_name(self.policy, "verify")
    }

    pub fn name(&self, role: Role) -> String {
        format!("{}-{}", render::object_name(&self.copy_name()), role.as_str())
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
        let mut metadata = render::metadata(self.name(role), self.namespace, None);
        metadata.labels.get_or_insert_default().extend(self.labels_of(role));
        metadata
    }

    /// Returns a pod template that runs `egress-sidecar probe`. It meets Pod Security's `restricted` level.
    pub fn template(&self, role: Role, arguments: &[String]) -> Value {
        let arguments = [&["probe".to_owned()], arguments].concat();
        let container = json!({
            "name": "probe",
            "image": self.image,
            "args": arguments,
            "securityContext": {
                "runAsNonRoot": true,
                "runAsUser": USER,
                "readOnlyRootFilesystem": true,
                "allowPrivilegeEscalation": false,
                "capabilities": {"drop": ["ALL"]},
                "seccompProfile": {"type": "RuntimeDefault"},
            },
        });
        let spec = json!({
            "restartPolicy": "Never",
            "terminationGracePeriodSeconds": 1,
            "automountServiceAccountToken": false,
            "containers": [container],
        });
        json!({"metadata": {"labels": self.labels_of(role)}, "spec": spec})
    }

    /// Even the listener is a Job, because some CNIs skip a pod without an owner, and a finished Job deletes itself.
    pub fn job(&self, role: Role, comment: &str, template: Value) -> Manifest {
        let mut spec = json!({
            "backoffLimit": 0,
            "activeDeadlineSeconds": DEADLINE_SECONDS,
            "ttlSecondsAfterFinished": DEADLINE_SECONDS,
            "template": template,
        });
        if let Some(spec) = spec.as_object_mut().filter(|_| role == Role::Window) {
            spec.shift_insert(0, "parallelism".to_owned(), WINDOW_PODS_AT_ONCE.into());
            spec.shift_insert(0, "completions".to_owned(), WINDOW_PODS.into());
        }
        let object = json!({"apiVersion": "batch/v1", "kind": "Job", "metadata": self.metadata(role), "spec": spec});
        Manifest { comment: Some(comment.to_owned()), object }
    }

    pub fn network_policy(&self, role: Role, comment: &str, rules: &[EgressRule]) -> Manifest {
        Manifest::new(comment, &render::network_policy(self.metadata(role), &self.labels_of(role), rules))
    }

    pub fn service(&self, ports: &[u16]) -> Manifest {
        let port = |port: &u16| json!({"name": format!("port-{port}"), "port": port, "targetPort": port});
        let spec =
            json!({"selector": self.labels_of(Role::Listener), "ports": ports.iter().map(port).collect::<Value>()});
        let object =
            json!({"apiVersion": "v1", "kind": "Service", "metadata": self.metadata(Role::Listener), "spec": spec});
        Manifest { comment: Some("How the other pods find the listener.".to_owned()), object }
    }
}
