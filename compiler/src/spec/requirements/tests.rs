//! Every row of the table accepts the pods that we generate, and has a pod that it rejects.

use std::collections::BTreeSet;

use egress_policy::{Diagnostics, Source, read};
use egress_tiers::Profile;
use serde_json::{Value, json};

use super::{Context, TABLE, check};
use crate::spec::settings::ContainerSettings;
use crate::spec::{container, gateway, resources, sidecar, start_gate, volumes};

const PROFILE: &str = "upstreamProxy: {url: 'http://10.9.0.5:8080', authSecret: login}";
const POLICY: &str = "
name: agent
egress: [{action: allow, target: api.example, ports: [443]}]
credentials: [{name: key, hosts: [api.example], headers: {Authorization: '{{.token}}'}}]
";

/// A JSON pointer, the value to put there, and the one row that must then fail.
type Edit = (&'static str, Value, &'static str);

fn secret_env(name: &str) -> Value {
    json!([{"secretRef": {"name": name}}])
}

fn sidecar_edits() -> Vec<Edit> {
    vec![
        ("/metadata/labels/egress-tier", json!("internet"), "no-tier-label"),
        ("/metadata/labels/egress-sidecar", json!("other"), "policy-volume"),
        ("/spec/initContainers/0/restartPolicy", Value::Null, "sidecar-starts-first"),
        ("/spec/initContainers/0/image", json!("other"), "image"),
        ("/spec/initContainers/0/args", json!(["--mode=dns"]), "sidecar-arguments"),
        ("/spec/initContainers/0/command", json!(["sh"]), "forbidden-fields"),
        ("/spec/initContainers/0/terminationMessagePath", json!("/etc/hosts"), "termination-message-path"),
        ("/spec/initContainers/0/env", json!([{"name": "A", "value": "b"}]), "only-proxy-auth-variable"),
        ("/spec/initContainers/0/startupProbe/httpGet/port", json!(80), "sidecar-startup-probe"),
        ("/spec/initContainers/0/securityContext/runAsUser", json!(0), "sidecar-security-context"),
        ("/spec/initContainers/0/volumeMounts/5/mountPath", json!("/etc/egress/credentials/other"), "mounts"),
        ("/spec/volumes/2/emptyDir", Value::Null, "state-volume"),
        ("/spec/serviceAccountName", json!("egress-pool.gateway"), "gateway-account-unused"),
        ("/spec/hostNetwork", json!(true), "host-network"),
        ("/spec/hostPID", json!(true), "host-pid"),
        ("/spec/shareProcessNamespace", json!(true), "shared-processes"),
        ("/spec/runtimeClassName", json!("GVisor"), "not-gvisor"),
        ("/spec/securityContext", json!({"sysctls": [{"name": "net.ipv4.ip_forward"}]}), "network-sysctls"),
        ("/spec/securityContext", json!({"runAsUser": 15353}), "sidecar-user-unused"),
        ("/spec/dnsConfig", json!({"nameservers": ["203.0.113.53"]}), "trusted-nameservers"),
        ("/spec/containers/0/securityContext/privileged", json!(true), "not-privileged"),
        ("/spec/containers/0/securityContext/capabilities/add", json!(["SYS_ADMIN"]), "no-added-capabilities"),
        ("/spec/containers/0/securityContext/capabilities/drop", json!(["NET_RAW"]), "dropped-capabilities"),
        ("/spec/containers/0/ports", json!([{"containerPort": 18080}]), "sidecar-ports-unused"),
        ("/spec/containers/0/targetContainerName", json!("egress-sidecar"), "no-access-to-sidecar"),
        ("/spec/containers/0/envFrom", secret_env("token"), "token-secret-unused"),
        ("/spec/containers/0/envFrom", secret_env("key"), "credential-secrets-unused"),
        ("/spec/containers/0/envFrom", secret_env("login"), "proxy-auth-secret-unused"),
    ]
}

fn gateway_edits() -> Vec<Edit> {
    vec![
        ("/metadata/labels/egress-tier", json!("internet"), "no-workload-label"),
        ("/spec/initContainers", json!([{"name": "other"}]), "gateway-runs-alone"),
        ("/spec/containers/0/name", json!("other"), "gateway-runs-alone"),
        ("/spec/containers/0/args", json!(["--mode", "gateway"]), "gateway-arguments"),
        ("/spec/containers/0/livenessProbe/exec", json!({"command": ["sh"]}), "gateway-probes-run-no-command"),
        ("/spec/containers/0/securityContext/privileged", json!(true), "gateway-security-context"),
        ("/spec/containers/0/startupProbe", json!({}), "forbidden-fields"),
        ("/spec/hostAliases", json!([{"ip": "203.0.113.9"}]), "gateway-uses-cluster-dns"),
        ("/spec/hostNetwork", json!(true), "gateway-host-network"),
        ("/spec/hostPID", json!(true), "gateway-host-pid"),
        ("/spec/shareProcessNamespace", json!(true), "gateway-shared-processes"),
    ]
}

fn claim_edits() -> Vec<Edit> {
    vec![
        ("/spec/volumes/2/downwardAPI/items/0/fieldRef/fieldPath", json!("metadata.name"), "claim-volume"),
        ("/spec/volumes/2/downwardAPI/items/0/path", json!("other"), "claim-volume"),
        ("/spec/initContainers/0/volumeMounts/2/mountPath", json!("/other"), "mounts"),
        ("/spec/containers/0/volumeMounts", json!([{"name": "egress-claim"}]), "no-access-to-sidecar"),
    ]
}

fn client_edits() -> Vec<Edit> {
    let forged_gate = container::to_json(&start_gate::container("ours", &["gate", "--pod-uid=1"].map(str::to_owned)));
    vec![
        ("/metadata/labels/egress-gateway", json!("agent"), "client-labels"),
        ("/spec/initContainers", json!([forged_gate]), "gate-sends-own-uid"),
        ("/spec/serviceAccount", json!("egress-pool.gateway"), "gateway-account-unused"),
        ("/spec/hostNetwork", json!(true), "client-host-network"),
        ("/spec/hostPID", json!(true), "client-host-pid"),
        ("/spec/dnsConfig", json!({"nameservers": ["203.0.113.53"]}), "gateway-is-only-resolver"),
        ("/spec/containers/0/name", json!("egress-gate"), "start-gate-name-is-free"),
        ("/spec/containers/0/securityContext/privileged", json!(true), "client-not-privileged"),
        ("/spec/containers/0/securityContext/capabilities/add", json!(["NET_RAW"]), "client-added-capabilities"),
        ("/spec/containers/0/securityContext/capabilities", json!({"add": ["CHOWN"]}), "client-drops-net-raw"),
        ("/spec/containers/0/envFrom", secret_env("egress.authority"), "credential-secrets-unused"),
    ]
}

#[track_caller]
fn assert_each_edit_fails_its_row(pod: &Value, context: &Context<'_>, edits: Vec<Edit>) {
    let failed_rows = |pod: &Value| check(pod, context).iter().map(|found| found.requirement.id).collect::<Vec<_>>();
    assert_eq!(failed_rows(pod), [""; 0]);
    for (pointer, value, id) in edits {
        let (mut edited, (parent, key)) = (pod.clone(), pointer.rsplit_once('/').unwrap());
        edited.pointer_mut(parent).unwrap()[key] = value;
        assert_eq!(failed_rows(&edited), [id], "{pointer}");
    }
}

#[test]
fn each_edit_of_a_generated_pod_fails_exactly_one_row() {
    let mut diagnostics = Diagnostics::default();
    let profile = Profile::read(&Source::new("profile.yaml", PROFILE), &mut diagnostics).unwrap();
    let settings =
        ContainerSettings { token_secret: Some("token".to_owned()), ..ContainerSettings::new(&profile, Some("ours")) };
    let [for_sidecar, for_pool, for_gateway] = ["layout: sidecar", "claims: optional", "layout: gateway"].map(|key| {
        let source = Source::new("policy.yaml", &format!("{key}{POLICY}"));
        profile.compile(read::policies(&source, &mut diagnostics).remove(0)).unwrap()
    });
    let images = ["ours".to_owned()];
    let workload = json!({"name": "agent", "securityContext": {"capabilities": {"drop": ["ALL"]}}});

    for (policy, edits) in [(for_sidecar, sidecar_edits()), (for_pool, claim_edits())] {
        let own = settings.for_policy(&policy);
        let spec = json!({
            "initContainers": [container::to_json(&sidecar::container(&own, &resources::sidecar_default()))],
            "containers": [workload],
            "volumes": volumes::volumes("agent", &own),
        });
        let pod = json!({"metadata": {"labels": {"egress-sidecar": "agent"}}, "spec": spec});
        assert_each_edit_fails_its_row(&pod, &Context::sidecar(&own, &profile.facts).with_images(&images), edits);
    }

    let own = settings.for_policy(&for_gateway);
    let spec = gateway::pod_spec(&for_gateway, &own, None);
    let pod = json!({"metadata": {"labels": {"egress-gateway": "agent"}}, "spec": spec});
    assert_each_edit_fails_its_row(&pod, &Context::gateway(&own).with_images(&images), gateway_edits());

    let pod = json!({"metadata": {"labels": {}}, "spec": {"containers": [workload]}});
    assert_each_edit_fails_its_row(&pod, &Context::client(&own, Some(&[])), client_edits());
}

#[test]
fn client_may_mount_its_own_volume_that_is_named_like_the_sidecars_token() {
    let profile = Profile::preset("generic", &mut Diagnostics::default()).unwrap();
    let container =
        json!({"volumeMounts": [{"name": "egress-token"}], "securityContext": {"capabilities": {"drop": ["ALL"]}}});
    let volume = json!({"name": "egress-token", "secret": {"secretName": "mine"}});
    let pod = json!({"spec": {"containers": [container], "volumes": [volume]}});
    assert!(check(&pod, &Context::client(&ContainerSettings::new(&profile, None), None)).is_empty());
}

#[test]
fn every_row_has_its_own_id_and_an_edit_that_fails_it() {
    let mut ids: Vec<&str> = TABLE.into_iter().flatten().map(|requirement| requirement.id).collect();
    ids.sort_unstable();
    let edits = [sidecar_edits(), claim_edits(), gateway_edits(), client_edits()].concat();
    let mut tested: BTreeSet<&str> = edits.into_iter().map(|(_, _, id)| id).collect();
    // Only admission can check these, and its tests do.
    tested.extend(["label-set-at-creation", "claim-is-enforced", "claim-not-set-by-workload", "claim-not-removed"]);
    assert_eq!(ids, Vec::from_iter(tested));
}
