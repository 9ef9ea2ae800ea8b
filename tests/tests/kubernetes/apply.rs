//! Tests `egress-compile … | kubectl apply -f -` against a real API server.

use egress_tests::apiserver::ApiServer;
use egress_tests::programs::{Scratch, compile, root};
use serde_json::{Value, json};

use crate::claims::{GATEWAY_POOL, PROFILE};
use crate::manifests::{AMBIGUOUS_STRINGS, files};

#[track_caller]
fn assert_all_lines_end_with(lines: &str, count: usize, word: &str) {
    assert!(
        lines.lines().count() == count && lines.lines().all(|line| line.ends_with(word)),
        "not all {word}: {lines}"
    );
}

#[test]
#[ignore = "needs an API server"]
fn output_is_accepted_and_a_second_apply_changes_nothing() {
    let server = ApiServer::start();
    for word in ["created", "unchanged"] {
        assert_all_lines_end_with(&server.kubectl(&["apply", "-k", "manifests/tiers"], "").success(), 5, word);
    }
    server.kubectl(&["create", "namespace", "no"], "").success();
    let examples = files(&root().join("examples"));
    let mut outputs =
        vec![compile(&["-"], AMBIGUOUS_STRINGS).success(), compile(&["-o", "json", "-"], "podSelector: {}").success()];
    outputs.extend(examples.iter().map(|path| compile(&[path.to_str().unwrap()], "").success()));
    for output in outputs {
        assert_all_lines_end_with(&server.apply(&output), 3, "created");
        assert_all_lines_end_with(&server.apply(&output), 3, "unchanged");
    }
}

#[test]
#[ignore = "needs an API server"]
fn narrower_policy_revokes_what_the_wider_one_opened() {
    let server = ApiServer::start();
    let wide = "{tier: internet, egress: [{action: deny, target: a.test}, {action: allow, target: 10.1.0.0/16}]}";
    for (name, mode) in [("client", "--server-side=false"), ("server", "--server-side")] {
        let apply = |policy| {
            let output = compile(&["--name", name, "-"], policy).success();
            server.kubectl(&["apply", mode, "-f", "-"], &output).success();
            server.get(&["networkpolicies,configmaps", "-l", &format!("egress-policy={name}")])["items"].clone()
        };
        let before = apply(wide);
        assert!(
            before[0]["spec"].to_string().contains("10.1.0.0/16")
                && before[1]["spec"].to_string().contains("0.0.0.0/0")
        );
        assert!(before[2]["data"].to_string().contains("a.test"));
        let after = apply("tier: isolated");
        let rules = after[0]["spec"]["egress"].as_array().unwrap();
        assert_eq!(
            rules.iter().map(|rule| &rule["to"][0]["podSelector"]["matchLabels"]).collect::<Vec<_>>(),
            [&json!({"k8s-app": "kube-dns"})]
        );
        assert_eq!((&after[1]["spec"]["egress"], &after[1]["spec"]["policyTypes"]), (&Value::Null, &json!(["Egress"])));
        assert!(!after[2]["data"].to_string().contains("a.test"));
    }
}

#[test]
#[ignore = "needs an API server"]
fn removing_claims_takes_the_service_account_from_the_gateway() {
    let server = ApiServer::start();
    for (name, mode) in [("client", "--server-side=false"), ("server", "--server-side")] {
        let account_after = |policy: &str| {
            let scratch = Scratch::with(&[("profile.yaml", PROFILE), ("pool.yaml", policy)]);
            let output =
                scratch.run(&format!("--profile profile.yaml -n default --name {name} -o json pool.yaml")).json();
            let gateway = output["items"].as_array().unwrap().iter().find(|object| object["kind"] == "Deployment");
            server.kubectl(&["apply", mode, "-f", "-"], &gateway.unwrap().to_string()).success();
            server.get(&["deployment", &format!("egress-{name}")])["spec"]["template"]["spec"]["serviceAccountName"]
                .clone()
        };
        assert_eq!(account_after(GATEWAY_POOL), format!("egress-{name}.gateway"));
        assert_eq!(account_after(&GATEWAY_POOL.replace("claims: required, ", "")), Value::Null, "{mode}");
    }
}
