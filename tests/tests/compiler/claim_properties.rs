//! Compares claims with the reference model.

use std::sync::Arc;

use egress_policy::{Claim, ClaimState, Diagnostics, Evaluator, Port, Sets, Source, document, read, write};
use egress_tests::model::claim::ClaimedPolicy;
use egress_tests::model::generate::{self, Generator};
use egress_tests::model::requests::RequestPolicy;
use egress_tests::model::sandbox0::Sandbox0Policy;
use egress_tests::model::{Cluster, Model, NetworkPolicies, Pod, clusters};
use egress_tests::programs::Scratch;
use serde_json::{Value, json};

use crate::requests::{connections, outcome, requests};
use crate::sidecar_properties::typed_port;
use crate::verdicts::Verdicts;

const POLICIES_PER_CLUSTER: usize = 12;

#[track_caller]
pub fn claim(text: &str) -> Claim {
    match ClaimState::of(Some(text), Sets::built_in()) {
        ClaimState::Valid(claim) => claim,
        other => panic!("{text}: {other:?}"),
    }
}

/// Returns the verdicts for a pod that has this claim on this pool.
#[track_caller]
pub fn claimed(pool: &str, text: &str) -> Verdicts {
    Verdicts(Arc::new(Verdicts::of(pool).0).narrowed_by(&claim(text)).unwrap())
}

/// Compiles random pools for each cluster, and calls `check` with each and its objects.
fn for_each_pool(seed: u64, mut check: impl FnMut(&Cluster, &ClaimedPolicy, &[Value])) {
    let mut generator = Generator::new(seed);
    for cluster in &clusters() {
        let random = |index| ClaimedPolicy::random(&mut generator, cluster, format!("p{index}"));
        let policies: Vec<ClaimedPolicy> = (0..POLICIES_PER_CLUSTER).map(random).collect();
        let stream: String = policies.iter().map(|policy| format!("--- {}\n", policy.pool_json())).collect();
        let scratch = Scratch::with(&[("profile.yaml", cluster.profile), ("all.yaml", &stream)]);
        let list = scratch.run("--profile profile.yaml -o json all.yaml").json();
        let objects = list["items"].as_array().unwrap();
        for (policy, objects) in policies.iter().zip(objects.chunks(objects.len() / policies.len())) {
            check(cluster, policy, objects);
        }
    }
}

fn cni(objects: &[Value], policy: &ClaimedPolicy, labels: &[&str]) -> NetworkPolicies {
    let labels: Vec<String> = labels.iter().map(|label| format!("{label}={}", policy.pool.name)).collect();
    NetworkPolicies::selecting(objects, &Pod::new(&format!("sandbox/{}", labels.join(","))))
}

#[test]
fn claimed_pod_reaches_exactly_what_both_allow_and_the_firewall_opens_the_same() {
    let (mut generator, endpoints, mut counts) = (Generator::new(41), generate::endpoints(), [0, 0]);
    for_each_pool(42, |cluster, policy, objects| {
        let text = objects[2]["data"]["policy.json"].as_str().unwrap();
        let documents = document::parse(&Source::new("policy.json", text)).unwrap();
        let pool =
            Arc::new(Evaluator::new(read::compiled(&documents[0], &mut Diagnostics::default()).unwrap()).unwrap());
        let sidecar = pool.narrowed_by(&claim(&policy.claim_json().to_string())).unwrap();
        let (cni, model) =
            (cni(objects, policy, &["egress-policy", "egress-sidecar"]), Model::new(cluster, &policy.pool));
        let without_lease = sidecar.open().union(&sidecar.audited()).union(sidecar.delegated());
        let context = format!("\n{}\npool: {}\nclaim: {}", cluster.profile, policy.pool_json(), policy.claim_json());
        // The sidecar answers port 53 itself, and a NetworkPolicy cannot always allow a protocol without ports.
        for &(address, port) in endpoints.iter().filter(|(_, port)| ![0, 53].contains(&port.1)) {
            let name = generator.pick(&generate::NAMES);
            let (probe, lookup, typed) = ((name, address, port), sidecar.lookup(name), typed_port(port));
            assert_eq!(lookup.decision.verdict.passes(), policy.resolves(cluster, name), "{probe:?}{context}");
            let passes = sidecar.filter(address, typed, &lookup.allows).verdict.passes();
            let expected = policy.connects(cluster, name, address, port);
            assert_eq!(passes && cni.admit(address, None, port), expected, "{probe:?}{context}");
            let in_kernel =
                without_lease.contains(address, typed) || sidecar.leased_ports(&lookup, address).contains(typed);
            assert!(in_kernel == passes || address.is_loopback(), "the firewall differs: {probe:?}{context}");
            if model.connects(address, port, &model.lookup(name)) {
                counts[usize::from(expected)] += 1;
            }
        }
    });
    assert!(counts.iter().all(|count| *count > 2000), "the claims barely narrow or barely allow: {counts:?}");
}

#[test]
fn without_the_sidecar_a_pools_pod_reaches_no_address() {
    let endpoints = generate::endpoints();
    for_each_pool(43, |cluster, policy, objects| {
        let cni = cni(objects, policy, &["egress-policy"]);
        let is_resolver = |address| cluster.resolvers.iter().any(|resolver| resolver.contains(address));
        for probe @ &(address, port) in endpoints.iter().filter(|(address, _)| !address.is_loopback()) {
            let admitted = cni.admit(address, None, port);
            assert!(!admitted || (port.1 == 53 && is_resolver(address)), "{probe:?} {}", policy.pool_json());
        }
    });
}

#[test]
fn request_passes_only_if_both_allow_it_and_gets_only_a_claimed_credential() {
    let (mut generator, mut counts) = (Generator::new(44), [0; 3]);
    for _ in 0..200 {
        let pool = RequestPolicy::random(&mut generator);
        let rules = pool.edited(&mut generator).edited(&mut generator).with_credentials(&[]);
        let kept: Vec<usize> = (0..2).filter(|_| generator.below(3) > 0).collect();
        let (written, names) = (rules.json(), kept.iter().map(|index| format!("c{index}")).collect::<Vec<_>>());
        let text =
            json!({"defaultAction": written["defaultAction"], "egress": written["egress"], "credentials": names});
        let (verdicts, with_kept) =
            (claimed(&pool.json().to_string(), &text.to_string()), pool.with_credentials(&kept));
        let is_modelled =
            |host, port| [&pool, &rules].iter().all(|policy| !policy.connects_only_by_address(host, port));
        for (host, port, method, path) in requests().filter(|(host, port, ..)| is_modelled(host, *port)) {
            let expected = rules.outcome(host, port, method, path).and(with_kept.outcome(host, port, method, path));
            let actual = outcome(&verdicts, host, port, method, path);
            assert_eq!(actual, expected, "{method} {host}:{port}{path}\npool: {}\nclaim: {text}", pool.json());
            counts[actual.map_or(0, |credential| 1 + usize::from(credential.is_some()))] += 1;
        }
        for (host, port) in connections().filter(|(host, port)| pool.decrypts(host, *port)) {
            assert!(
                verdicts.0.decrypts_on(host, Port::tcp(port)),
                "{host}:{port}\npool: {}\nclaim: {text}",
                pool.json()
            );
        }
    }
    assert!(counts.iter().all(|count| *count > 300), "{counts:?}");
}

#[test]
fn claim_in_any_format_gets_no_more_than_its_pool_and_means_the_same_when_it_is_written() {
    let (mut generator, mut allowed) = (Generator::new(45), [0; 4]);
    for _ in 0..100 {
        let (pool, other) = (RequestPolicy::random(&mut generator), RequestPolicy::random(&mut generator).json());
        let mut sandbox0 = Sandbox0Policy::random(&mut generator).json();
        sandbox0.as_object_mut().unwrap().retain(|key, _| ["mode", "egress"].contains(&key.as_str()));
        sandbox0["egress"]
            .as_object_mut()
            .unwrap()
            .retain(|key, _| !["rules", "credentialRules"].contains(&key.as_str()));
        let list = json!([generator.pick(&["*.test", "a.test:443", "*.a.test"]), "b.test", "0.0.0.0/0"]);
        let request = json!({"image": "a", "networkPolicy": {"defaultAction": "allow", "egress": other["egress"]}});
        for (index, text) in [sandbox0, json!({"allowList": list}), list, request].iter().enumerate() {
            let (pool_text, text) = (pool.json().to_string(), text.to_string());
            let (verdicts, again) = (claimed(&pool_text, &text), write::claim(&claim(&text)).to_string());
            let written = claimed(&pool_text, &again);
            for (host, port, method, path) in
                requests().filter(|(host, port, ..)| !pool.connects_only_by_address(host, *port))
            {
                let actual = outcome(&verdicts, host, port, method, path);
                let context = || format!("{method} {host}:{port}{path}\npool: {pool_text}\nclaim: {text}");
                assert_eq!(actual, outcome(&written, host, port, method, path), "{}", context());
                let within_pool = actual == Some(None) && pool.outcome(host, port, method, path).is_some();
                assert!(actual.is_none() || within_pool, "{}", context());
                allowed[index] += usize::from(within_pool);
            }
        }
    }
    assert!(allowed.iter().all(|count| *count > 500), "{allowed:?}");
}
