//! The gateway's Service, Deployment and PodDisruptionBudget.

use egress_policy::sidecar_ports::{GATEWAY_DNS, PROXY};
use egress_policy::{CompiledPolicy, Evaluator};
use egress_tiers::Profile;
use k8s_openapi::api::apps::v1::{Deployment, DeploymentSpec, DeploymentStrategy, RollingUpdateDeployment};
use k8s_openapi::api::core::v1::{PodTemplateSpec, Service, ServicePort, ServiceSpec};
use k8s_openapi::api::policy::v1::{PodDisruptionBudget, PodDisruptionBudgetSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;

use crate::format::key_order;
use crate::format::manifest::Manifest;
use crate::spec::names::gateway_labels;
use crate::spec::selector::match_labels;
use crate::spec::settings::ContainerSettings;
use crate::spec::{extra_roots, gateway};

pub(super) fn objects(
    evaluator: &Evaluator,
    metadata: &ObjectMeta,
    settings: &ContainerSettings,
    profile: &Profile,
) -> [Manifest; 3] {
    let policy = evaluator.compiled();
    [
        service(evaluator, metadata.clone()),
        deployment(policy, metadata.clone(), &settings.for_policy(policy), profile),
        disruption_budget(policy, metadata.clone()),
    ]
}

fn service(evaluator: &Evaluator, metadata: ObjectMeta) -> Manifest {
    let port = |name: &str, protocol: &str, number: u16| ServicePort {
        name: Some(name.to_owned()),
        protocol: Some(protocol.to_owned()),
        port: number.into(),
        target_port: Some(IntOrString::Int(number.into())),
        ..ServicePort::default()
    };
    let (address, mut ports) = (evaluator.compiled().gateway_address(), vec![port("proxy", "TCP", PROXY)]);
    if address.is_some() {
        ports.extend([port("dns", "UDP", GATEWAY_DNS), port("dns-tcp", "TCP", GATEWAY_DNS)]);
        let listeners = evaluator.gateway_listeners().into_keys();
        ports.extend(listeners.map(|number| port(&format!("tcp-{number}"), "TCP", number)));
    }
    let spec = ServiceSpec {
        cluster_ip: address.map(|address| address.to_string()),
        selector: Some(gateway_labels(evaluator.compiled().name())),
        ports: Some(ports),
        ..ServiceSpec::default()
    };
    Manifest::new("Where the policy's pods find the gateway.", &Service { metadata, spec: Some(spec), status: None })
}

fn deployment(
    policy: &CompiledPolicy,
    metadata: ObjectMeta,
    settings: &ContainerSettings,
    profile: &Profile,
) -> Manifest {
    // The pods do not get the policy's label, because the policy's own NetworkPolicy must not select them.
    let labels = gateway_labels(policy.name());
    let roots_annotation = |roots| [(extra_roots::ANNOTATION.to_owned(), extra_roots::fingerprint(roots))].into();
    let pod_metadata = ObjectMeta {
        labels: Some(labels.clone()),
        annotations: profile.extra_roots.as_deref().map(roots_annotation),
        ..ObjectMeta::default()
    };
    let pod_spec = gateway::pod_spec(policy, settings, profile.sidecar_resources.as_ref());
    let rolling_update =
        RollingUpdateDeployment { max_unavailable: Some(IntOrString::Int(0)), max_surge: Some(IntOrString::Int(1)) };
    let spec = DeploymentSpec {
        replicas: Some(policy.gateway_replicas().into()),
        selector: match_labels(&labels),
        strategy: Some(DeploymentStrategy {
            type_: Some("RollingUpdate".to_owned()),
            rolling_update: Some(rolling_update),
        }),
        template: PodTemplateSpec { metadata: Some(pod_metadata), spec: Some(pod_spec) },
        ..DeploymentSpec::default()
    };
    // `spec` is optional in some Kubernetes versions and required in others, and `into` gives either type.
    let deployment = Deployment { metadata, spec: spec.into(), status: None };
    let mut manifest = Manifest::new("The gateway, which enforces the policy by name.", &deployment);
    // This key's position differs from that in our other containers, and released manifests must not change.
    let security_context = "/spec/template/spec/containers/0/securityContext";
    key_order::move_to_front(&mut manifest.object, security_context, &["allowPrivilegeEscalation"]);
    manifest
}

fn disruption_budget(policy: &CompiledPolicy, metadata: ObjectMeta) -> Manifest {
    let spec = PodDisruptionBudgetSpec {
        // With `minAvailable` instead, the node of a gateway's only replica could never be drained.
        max_unavailable: Some(IntOrString::Int(1)),
        unhealthy_pod_eviction_policy: Some("AlwaysAllow".to_owned()),
        selector: Some(match_labels(&gateway_labels(policy.name()))),
        ..PodDisruptionBudgetSpec::default()
    };
    let budget = PodDisruptionBudget { metadata, spec: Some(spec), status: None };
    Manifest::new("A drain takes one gateway at a time.", &budget)
}
