//! Tests that a patch which a controller merges into an injected template cannot undo the protection.

use egress_tests::programs::Run;
use serde_json::{Value, json};

use crate::gateway_inject::inject;
use crate::pods::plain;

const SIDECAR: &str = "{podSelector: {team: red}, egress: [{action: allow, target: a.test, ports: [443]}]}";
const GATEWAY: &str = "{podSelector: {team: red}, layout: gateway, gateway: {address: 10.43.0.200}}";

fn run(policy: &str, flags: &str, patch: &Value) -> Run {
    let spec = json!({"template": {"spec": plain()["spec"]}, "shardPatches": [patch]});
    let batch = json!({"apiVersion": "sandbox.opensandbox.io/v1alpha1", "kind": "BatchSandbox", "spec": spec});
    inject(policy, &format!("--profile k3s -n sandbox {flags}"), &batch.to_string())
}

#[track_caller]
fn assert_rejected(policy: &str, patch: &Value, expected: &str) {
    let run = run(policy, "", patch);
    assert!(run.code == 2 && run.stdout.is_empty() && run.stderr.contains(expected), "{patch}: {run}");
}

#[test]
fn a_patch_that_removes_the_protection_is_rejected_in_both_layouts() {
    let privileged = json!([{"name": "extra", "securityContext": {"privileged": true}}]);
    for (patch, expected) in [
        (json!({"spec": {"hostNetwork": true}}), "with `hostNetwork`"),
        (json!({"spec": {"template": {"spec": {"hostPID": true}}}}), "with `hostPID`"),
        (json!({"spec": {"initContainers": privileged}}), "a privileged container"),
        (json!({"metadata": {"labels": {"egress-tier": "internet"}}}), "the label `egress-tier`"),
        (json!({"metadata": {"labels": {"egress-policy": null}}}), "the label `egress-policy`"),
        (json!({"metadata": {"labels": {"team": "blue"}}}), "the label `team`"),
        (json!({"metadata": {"labels": {"team": null}}}), "the label `team`"),
        (json!({"metadata": {"labels": {"$patch": "replace"}}}), "could remove"),
        (json!({"metadata": {"labels": null}}), "could remove"),
        (json!({"metadata": null}), "could remove"),
        (json!({"spec": {"$retainKeys": ["containers"]}}), "could remove"),
    ] {
        assert_rejected(SIDECAR, &patch, expected);
        assert_rejected(GATEWAY, &patch, expected);
    }
}

#[test]
fn a_patch_may_change_neither_the_sidecar_nor_the_gateway_settings() {
    for (policy, spec, expected) in [
        (SIDECAR, json!({"initContainers": null}), "removes the sidecar"),
        (SIDECAR, json!({"initContainers": [{"$patch": "replace"}]}), "removes the sidecar"),
        (SIDECAR, json!({"initContainers": [{"name": "egress-sidecar", "image": "other"}]}), "removes the sidecar"),
        (SIDECAR, json!({"volumes": [{"name": "egress-policy", "configMap": {"name": "b"}}]}), "removes the sidecar"),
        (GATEWAY, json!({"dnsPolicy": "ClusterFirst"}), "changes `dnsPolicy`"),
        (GATEWAY, json!({"dnsConfig": null}), "changes `dnsConfig`"),
        (GATEWAY, json!({"runtimeClassName": null}), "changes `runtimeClassName`"),
    ] {
        assert_rejected(policy, &json!({"spec": spec}), expected);
    }
}

#[test]
fn a_risky_patch_gets_a_warning_and_a_harmless_one_does_not() {
    for (patch, warns) in [
        (json!({"metadata": {"annotations": {"k8s.v1.cni.cncf.io/networks": "macvlan"}}}), true),
        (json!({"spec": {"containers": [{"name": "agent", "securityContext": null}]}}), true),
        (json!({"metadata": {"labels": {"shard": "1"}}}), false),
        (json!({"spec": {"nodeSelector": {"zone": "a"}, "volumes": [{"name": "data", "emptyDir": {}}]}}), false),
    ] {
        for policy in [SIDECAR, GATEWAY] {
            let codes = ["", "--strict"].map(|flags| run(policy, flags, &patch).code);
            assert_eq!(codes, [0, if warns { 2 } else { 0 }], "{policy} {patch}");
        }
    }
}
