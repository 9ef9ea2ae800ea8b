//! Tests tiers, presets, and each key of a profile.

use egress_tests::programs::{Scratch, compile, compiled_policy};
use serde_json::{Value, json};

/// Returns whether `explain` allows each destination.
fn allows<const N: usize>(profile: &str, policy: &str, destinations: [&str; N]) -> [bool; N] {
    let scratch = Scratch::with(&[("profile.yaml", profile), ("policy.yaml", policy)]);
    destinations.map(|to| {
        scratch.run(&format!("explain --profile profile.yaml -o json policy.yaml {to}")).json()["verdict"] == "allow"
    })
}

#[test]
fn each_tier_reaches_its_pods_and_has_its_default() {
    let probes = [
        "pod:kube-system/k8s-app=kube-dns:53/udp",
        "pod:inference/app=vllm:8000",
        "pod:monitoring/app=otel-collector:4318",
        "198.51.100.7",
        "pod:inference/app=vllm:8001",
        "10.0.0.1",
    ];
    for (policy, reached) in [
        ("tier: isolated", 1),
        ("tier: restricted", 3),
        ("{}", 3),
        ("tier: internet", 4),
        ("defaultAction: allow", 4),
        ("{tier: internet, defaultAction: deny}", 3),
    ] {
        assert_eq!(allows("{}", policy, probes), std::array::from_fn(|index| index < reached), "{policy}");
    }
    assert_eq!(compile(&["--tier", "restricted", "-"], "defaultAction: allow").code, 2);
}

#[test]
fn each_preset_has_its_ranges() {
    let presets = [
        ("generic", json!(null), json!(null)),
        ("k3s", json!(["10.42.0.0/16"]), json!(["10.43.0.0/16"])),
        ("rke2", json!(["10.42.0.0/16"]), json!(["10.43.0.0/16"])),
        ("kubeadm", json!(null), json!(["10.96.0.0/12"])),
        ("kind", json!(["10.244.0.0/16"]), json!(["10.96.0.0/16"])),
        ("minikube", json!(["10.244.0.0/16"]), json!(["10.96.0.0/12"])),
        ("microk8s", json!(["10.1.0.0/16"]), json!(["10.152.183.0/24"])),
        ("eks", json!(null), json!(["10.100.0.0/16", "172.20.0.0/16"])),
        ("gke", json!(null), json!(["34.118.224.0/20"])),
        ("gke-autopilot", json!(null), json!(["34.118.224.0/20"])),
        ("aks", json!(["10.244.0.0/16"]), json!(["10.0.0.0/16"])),
        ("openshift", json!(["10.128.0.0/14"]), json!(["172.30.0.0/16"])),
        ("docker", json!(null), json!(null)),
    ];
    assert_eq!(egress_tiers::preset_names(), presets.each_ref().map(|preset| preset.0));
    for (name, pods, services) in presets {
        let compiled: Value = serde_json::from_str(&compiled_policy(&["--profile", name], "{}")).unwrap();
        let cluster = &compiled["cluster"];
        assert_eq!((&cluster["podCidrs"], &cluster["serviceCidrs"]), (&pods, &services), "{name}");
        assert_eq!(
            (cluster["protectPrivate"] == false, cluster["dns"].is_null()),
            (name == "docker", name == "docker")
        );
    }
}

#[test]
fn a_range_opens_all_but_the_protected_ranges_strictly_inside_it() {
    let probes = ["10.1.0.1", "10.42.0.1", "169.254.169.254", "198.51.100.7"];
    assert_eq!(allows("preset: k3s", "[0.0.0.0/0]", probes), [false, false, false, true]);
    assert_eq!(allows("preset: k3s", "[10.0.0.0/8, 169.254.0.0/16]", probes), [true, false, false, false]);
    assert_eq!(allows("preset: k3s", "[10.42.0.0/16, 169.254.169.254]", probes), [false, true, true, false]);
}

#[test]
fn the_profile_says_what_is_protected() {
    let profile = "{protect_private: false, podCidrs: [10.1.0.0/16], serviceCidrs: [10.2.0.0/16], protectedCidrs: [203.0.113.10]}";
    let probes = ["10.1.0.1", "10.2.0.1", "203.0.113.10", "100.100.100.200", "10.3.0.1", "fd00::1"];
    assert_eq!(allows(profile, "tier: internet", probes), [false, false, false, false, true, true]);
}

#[test]
fn the_profile_says_where_the_cluster_dns_is() {
    let profile = "dns: {namespace: dns, labels: {app: core}, port: 1053, addresses: [169.254.20.10]}";
    let probes = [
        "pod:dns/app=core:1053/udp",
        "169.254.20.10:53/udp",
        "169.254.20.10:80",
        "pod:kube-system/k8s-app=kube-dns:53",
    ];
    assert_eq!(allows(profile, "tier: isolated", probes), [true, true, false, false]);
}

#[test]
fn names_under_the_cluster_domain_resolve_if_there_are_pod_rules() {
    let scratch = Scratch::with(&[("profile.yaml", "clusterDomain: Corp.Internal."), ("policy.yaml", "{}")]);
    let resolves = |rest: &str| {
        let run = scratch.run(&format!("explain --profile profile.yaml -o json policy.yaml {rest}"));
        run.json()["layers"]["lookup"]["passes"] == true
    };
    assert!(resolves("a.svc.corp.internal"));
    assert!(!resolves("a.svc.cluster.local") && !resolves("a.svc.corp.internal --tier isolated"));
}

#[test]
fn tiers_can_be_added_replaced_and_made_the_default() {
    let profile = "{defaultTier: ci, tiers: {ci: {egress: [{action: allow, target: 10.9.0.0/16}]}, restricted: {}}}";
    let probes = ["10.9.0.1", "pod:inference/app=vllm:8000"];
    assert_eq!(allows(profile, "{}", probes), [true, false]);
    assert_eq!(allows(profile, "tier: restricted", probes), [false, false]);
    assert_eq!(allows(profile, "tier: internet", probes), [false, true]);
    let list = Scratch::with(&[("profile.yaml", profile)]).run("tiers --profile profile.yaml -o json").json();
    let names: Vec<_> =
        list["items"].as_array().unwrap().iter().map(|item| item["metadata"]["name"].as_str().unwrap()).collect();
    assert_eq!(names, ["ci", "internet", "isolated", "restricted"].map(|tier| format!("sandbox-egress-{tier}")));
}

#[test]
fn without_ip_block_except_only_plain_cidrs_are_written() {
    let scratch = Scratch::with(&[("plain.yaml", "ipBlockExcept: false"), ("policy.yaml", "tier: internet")]);
    assert!(scratch.run("policy.yaml").success().contains("except:"));
    let plain = scratch.run("--profile plain.yaml policy.yaml").success();
    assert!(!plain.contains("except:") && plain.contains("cidr: 11.0.0.0/8"), "{plain}");
}

#[test]
fn a_bad_profile_is_refused_along_with_the_policys_own_errors() {
    for (profile, message) in [
        ("preset: k3", "did you mean `k3s`"),
        ("podCidr: [10.0.0.0/8]", "did you mean `podCidrs`"),
        ("protectPrivate: no", "neither true nor false"),
        ("defaultTier: ci", "unknown tier"),
        ("sidecarImage: 'a b'", "not an image name"),
        ("dns: {addresses: [10.0.0.0/8]}", "is a range"),
        ("tiers: {ci: {egress: [{action: allow, target: a.test}]}}", "only pod rules and IP rules"),
        ("", "exactly one profile"),
        ("ipFamilies: []", "families is empty"),
        ("ipFamilies: IPv4", "expected a list"),
        ("ipFamilies: [4]", "`IPv4` or `IPv6`"),
        ("nat64Prefix: 10.0.0.0/8", "not an IPv6 prefix"),
        ("nat64Prefix: '::ffff:0:0/96'", "not an IPv6 prefix"),
        ("nat64Prefix: '64:ff9b:1::/48'", "not a /96"),
        ("nat64Prefix: '64:ff9b::1/96'", "bits set"),
        ("nat64Prefix: '::/96'", "not routed"),
        ("{preset: aks, nat64Prefix: '64:ff9b::/96'}", "NAT64 needs IPv6"),
        ("dns: {pods: [{namespace: dns}]}", "`labels` is missing"),
        ("dns: {pods: [{labels: {a: b}, ports: [53]}]}", "did you mean `port`"),
        ("sidecarResources: {limit: {cpu: 1}}", "did you mean `limits`"),
        ("sidecarResources: {limits: {memory: 128MB}}", "not a quantity"),
        ("sidecarResources: {limits: {cpu: -1}}", "not a quantity"),
        ("sidecarResources: {requests: {memory: 1Gi}, limits: {memory: 1G}}", "above its limit"),
    ] {
        let run =
            Scratch::with(&[("p.yaml", profile), ("policy.yaml", "egres: []")]).run("--profile p.yaml policy.yaml");
        assert!(run.code == 2 && run.stderr.contains(message) && run.stderr.contains("`egres`"), "{run}");
    }
}
