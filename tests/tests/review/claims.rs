//! Tests what the offline commands do with pools and claims.

use egress_tests::programs::{Run, Scratch, compile};
use serde_json::{Value, json};

use crate::report::line;

const POOL: &str = "claims: required
tier: isolated
egress:
  - {action: deny, target: secret.a.test}
  - {action: allow, target: '*.a.test', ports: [443, 8443]}
  - {action: allow, target: api.test, ports: [443], http: [{methods: [GET, POST]}]}
  - {action: allow, target: db.test, ports: [5432], within: [10.20.0.0/16]}
  - {action: allow, target: 198.51.100.0/24, ports: [22]}
  - {action: allow, pods: {namespace: data, labels: {app: redis}}, ports: [6379]}
credentials: [{name: token, hosts: [api.test], headers: {Authorization: 'Bearer {{.token}}'}}]
";
const CLAIM: &str = "egress:
  - {action: allow, target: x.a.test, ports: [443]}
  - {action: allow, target: api.test, http: [{methods: [GET]}]}
  - {action: allow, target: db.test}
  - {action: allow, target: 198.51.100.7}
  - {action: allow, target: old.a.test, expires: 2027-01-31}
";
const GATEWAY: &str = "layout: gateway\ngateway: {address: 10.43.0.200}\n";

fn explain(pool: &str, claim: &str, arguments: &str) -> Run {
    let files = Scratch::with(&[("pool.yaml", pool), ("claim.yaml", claim)]);
    files.run(&format!("explain --profile k3s -n ci --at 2027-02-01 pool.yaml {arguments}"))
}

fn explain_claim(pool: &str, claim: &str, to: &str) -> Run {
    explain(pool, claim, &format!("--claim claim.yaml -o json {to}"))
}

fn rows(table: &str) -> Vec<String> {
    table.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect()
}

#[test]
fn print_gives_one_line_for_every_format_and_reads_it_back_unchanged() {
    let print = |text: &str| compile(&["claim", "--print", "-"], text).success();
    for claim in [
        "[a.test]",
        "egress: [{action: allow, target: a.test}]",
        r#"{"defaultAction": "deny", "egress": [{"action": "allow", "target": "a.test"}]}"#,
        "{mode: block-all, egress: {allowedDomains: [a.test]}}",
    ] {
        let printed = print(claim);
        assert_eq!((printed.lines().count(), &print(&printed)), (1, &printed));
        assert_eq!(serde_json::from_str::<Value>(&printed).unwrap()["egress"][0]["target"], "a.test", "{claim}");
    }
}

#[test]
fn print_expands_the_sets_of_the_profile_because_a_sidecar_does_not_know_them() {
    let files = Scratch::with(&[("profile.yaml", "{preset: k3s, sets: {ours: [a.test]}}"), ("task.txt", "@ours\n")]);
    assert_eq!(files.run("claim --profile profile.yaml --print task.txt").json()["egress"][0]["target"], "a.test");
    assert_eq!(files.run("claim --print task.txt").code, 2);
    assert!(compile(&["claim", "--print", "--profile", "k3s", "-"], "[a.test]").success().contains("a.test"));
    assert!(files.run("claim Task.txt task.txt").stderr.contains("not a pod's name"));
}

#[test]
fn invalid_input_is_reported_before_any_cluster_is_used() {
    let files =
        Scratch::with(&[("pods.yaml", "egress: [{action: allow, pods: {labels: {app: a}}}]"), ("ok.yaml", "{}")]);
    for (arguments, problem) in [
        ("claim a pods.yaml", "a claim cannot have pod rules"),
        ("claim a .", "is a folder"),
        ("claim a", "<POLICY>"),
        ("claim a --print ok.yaml", "cannot be used with"),
        ("claim ../a ok.yaml", "give the name of one pod"),
        ("grant a a.test", "--for"),
        ("grant a a.test --for soon", "write a duration"),
        ("grant a a.test --for 9000h", "more than a year"),
        ("grant a @absent --for 1m", "@absent"),
    ] {
        let run = files.run(&format!("{arguments} --kubeconfig absent"));
        assert!(
            run.code == 2 && run.stderr.contains(problem) && !run.stderr.contains("cannot use the kubeconfig"),
            "{run}"
        );
    }
}

#[test]
fn explain_says_whether_the_pool_or_the_claim_blocks() {
    for (to, pool, claim) in [
        ("x.a.test", true, true),
        ("db.test:5432", true, true),
        ("198.51.100.7:22", true, true),
        ("https://api.test/", true, true),
        ("pod:data/app=redis:6379", true, true),
        ("redis.data:6379", true, true),
        ("y.a.test", true, false),
        ("x.a.test:8443", true, false),
        ("old.a.test", true, false),
        ("198.51.100.8:22", true, false),
        ("https://api.test/ --method POST", true, false),
        ("db.test:22", false, true),
        ("198.51.100.7:80", false, true),
        ("pod:data/app=other:6379", false, true),
        ("secret.a.test", false, false),
        ("b.test", false, false),
    ] {
        let run = explain_claim(POOL, CLAIM, to);
        let (answer, blocked_by) = (run.json(), (!pool).then_some("pool").or((!claim).then_some("claim")));
        assert_eq!(
            json!([run.code, answer["pool"]["passes"], answer["claim"]["passes"], answer["blockedBy"]]),
            json!([i32::from(!(pool && claim)), pool, claim, blocked_by]),
            "{run}"
        );
    }
}

#[test]
fn following_the_advice_for_the_pool_and_the_claim_allows_the_destination() {
    let with_first = |policy: &str, fix: &Value| match &fix["rule"] {
        Value::Null => policy.to_owned(),
        rule => policy.replace("egress:\n", &format!("egress:\n  - {rule}\n")),
    };
    let claim = format!("{CLAIM}  - {{action: deny, target: y.a.test}}\n");
    for to in [
        "y.a.test",
        "x.a.test:8443",
        "old.a.test",
        "198.51.100.8:22",
        "https://api.test/ --method POST",
        "https://api.test/ --method PUT",
        "x.a.test:22",
        "b.test",
    ] {
        let answer = explain_claim(POOL, &claim, to).json();
        let pool = with_first(POOL, &answer["pool"]["toAllow"]);
        let after = explain_claim(&pool, &with_first(&claim, &answer["claim"]["toAllow"]), to);
        assert_eq!((&answer["verdict"], after.code), (&json!("deny"), 0), "{answer:#}\n{after}");
    }
    let under_ip_deny = explain_claim(POOL, "egress: [{action: deny, target: 198.51.100.7}]", "198.51.100.7:22");
    assert_eq!(under_ip_deny.json()["toAllow"]["advice"], "remove `deny 198.51.100.7` from the claim, or narrow it");
}

#[test]
fn explain_ends_the_rules_of_a_claim_at_the_given_time_and_gives_only_claimed_credentials() {
    let files = Scratch::with(&[("pool.yaml", POOL), ("claim.yaml", CLAIM)]);
    files.run("explain pool.yaml old.a.test --claim claim.yaml --at 2027-01-31").success();
    assert_eq!(explain_claim(POOL, CLAIM, "old.a.test").json()["expiredRule"]["expires"], "2027-01-31");
    let credential =
        |claim: &str| explain_claim(POOL, claim, "https://api.test/").json()["request"]["credential"].clone();
    assert_eq!([credential(CLAIM), credential(&format!("{CLAIM}credentials: [token]"))], [Value::Null, json!("token")]);
}

#[test]
fn list_of_a_claim_has_only_what_both_allow_and_warns_about_the_rest() {
    let claim = "['*.test', 'api.test:443', '198.51.100.0/23']";
    let run = explain(POOL, claim, "--claim claim.yaml");
    assert!(run.stderr.contains("`allow *.test` asks for more than the pool allows"), "{run}");
    assert_eq!(
        rows(&run.success()),
        [
            "pool: tier isolated, default deny, narrowed by the claim",
            "DESTINATION PORTS ENFORCED BY",
            "*.cluster.local DNS lookups sidecar",
            "a.test 443, 8443 sidecar",
            "*.a.test (except secret.a.test) 443, 8443 sidecar",
            "api.test 443 sidecar",
            "db.test at 10.20.0.0/16 5432 sidecar",
            "198.51.100.0/24 22 sidecar",
            "pods app=redis in data 6379 NetworkPolicy",
            "pods k8s-app=kube-dns in kube-system 53, 53/udp NetworkPolicy",
            "requests: in the pool, allow GET POST at api.test on 443",
        ]
    );
    let pods_only = explain_claim(POOL, "{}", "").json();
    assert_eq!(pods_only["reachable"]["addresses"], json!([]));
    assert!(!pods_only["reachable"]["names"].to_string().contains(".test"), "{pods_only}");
}

#[test]
fn explain_of_a_pool_says_that_it_is_a_ceiling_and_that_no_network_policy_opens_its_addresses() {
    let note = "required; this is the most that a claim can get";
    let list = explain(POOL, "", "").success();
    assert!(list.contains(note) && rows(&list).contains(&"198.51.100.0/24 22 sidecar".to_owned()), "{list}");
    let one = explain(POOL, "", "198.51.100.7:22").success();
    assert!(one.contains(note) && one.contains("egress-pool-names allows it"), "{one}");
    assert_eq!(explain(POOL, "", "-o json x.a.test").json()["claims"], "required");

    let plain = POOL.replace("claims: required\n", "");
    assert!(!explain(&plain, "", "").success().contains("claim"));
    let refused = explain_claim(&plain, CLAIM, "x.a.test");
    assert!(refused.code == 2 && refused.stderr.contains("has no `claims`"), "{refused}");
}

#[test]
fn gateway_of_a_pool_takes_ip_addresses_only_through_its_proxy() {
    let pool = format!("{GATEWAY}{POOL}");
    assert_eq!(["x.a.test", "y.a.test"].map(|to| explain_claim(&pool, CLAIM, to).code), [0, 1]);
    let by_address = explain_claim(&pool, CLAIM, "198.51.100.7:22");
    let detail = by_address.json()["layers"]["gateway"]["detail"].to_string();
    assert!(by_address.code == 1 && detail.contains("HTTP proxy"), "{by_address}");
    let unclaimed = explain_claim(&pool, "{}", "198.51.100.7:22");
    assert!(unclaimed.stdout.contains("add as the claim's first rule"), "{unclaimed}");
    explain(&pool.replace("claims: required\n", ""), "", "198.51.100.7:22").success();
}

#[test]
fn diff_widens_only_when_claims_restrict_less() {
    let diff = |layout: &str, old: &str, new: &str| {
        let policy = |claims: &str| format!("{layout}{claims}\nallowList: ['198.51.100.7:22']");
        let files = Scratch::with(&[("old.yaml", &policy(old)), ("new.yaml", &policy(new))]);
        let report = files.run("diff --profile k3s --name a -o json old.yaml new.yaml").json();
        let settings = report["policies"][0]["settings"].as_array().unwrap().iter();
        let settings = settings.map(|row| ["key", "old", "new"].map(|key| row[key].as_str().unwrap()).join(" | "));
        (report["widens"] == true, settings.collect::<Vec<_>>())
    };
    let [none, optional, required] = ["", "claims: optional", "claims: required"];
    assert_eq!(diff("", required, optional), (true, vec!["claims | required | optional".to_owned()]));
    for (old, new) in [(required, none), (optional, none), (required, optional)] {
        assert_eq!([diff("", old, new).0, diff("", new, old).0], [true, false], "{old} to {new}");
    }
    let (widens, settings) = diff(GATEWAY, none, required);
    assert_eq!((widens, settings[1].as_str()), (false, "allowed IP addresses | direct | only TCP, through the proxy"));
    assert_eq!(diff(GATEWAY, optional, required).1.len(), 1);
}

#[test]
fn check_tests_the_pools_own_rules_and_learn_keeps_its_claims() {
    let tests = "tests: [{to: y.a.test, expect: allow}, {to: '198.51.100.7:22', expect: allow}]";
    let log = ["y.a.test", "b.test"].map(|host| line(host, json!({"decision": "blocked"}))).concat();
    let files = Scratch::with(&[("pool.yaml", &format!("{POOL}{tests}")), ("audit.log", &log)]);
    files.run("check --profile k3s pool.yaml").success();
    let learned = files.run("learn --profile k3s --policy pool.yaml --include-blocked -o json audit.log").json();
    assert_eq!(learned["claims"], "required");
    let targets = learned["egress"].to_string();
    assert!(targets.contains("b.test") && !targets.contains("y.a.test"), "{targets}");
}

#[test]
fn report_knows_that_the_gateway_of_a_pool_sees_the_use_of_ip_rules() {
    let unused = |claims: &str| {
        let policy = format!("{GATEWAY}{claims}\nallowList: [a.test, 198.51.100.7]");
        let files = Scratch::with(&[("agent.yaml", &policy), ("log", &line("a.test", json!({"client": "10.42.0.7"})))]);
        let report = files.run("report --profile k3s --policy agent.yaml -o json log").json();
        report["rules"]["unused"].as_array().unwrap().len()
    };
    assert_eq!(["", "claims: required"].map(unused), [0, 1]);
}

#[test]
fn explain_quotes_a_claims_rule_as_written_when_the_pool_gives_it_a_private_address() {
    let report = explain_claim(POOL, CLAIM, "db.test:5432").json();
    assert_eq!(report["claim"]["detail"], "allows it: allow db.test (claim.yaml:4)");
}
