//! Tests the guardrails of a profile in each command: what they reject, and what they tell the user.

use egress_tests::programs::{Run, Scratch};
use serde_json::Value;

const POD: &str = "{apiVersion: v1, kind: Pod, metadata: {name: a}, spec: {containers: [{name: a, image: a}]}}";

fn with(guardrails: &str, policy: &str) -> Scratch {
    let profile = format!("preset: k3s\nstartGate: false\nguardrails: {guardrails}");
    Scratch::with(&[("profile.yaml", &profile), ("policy.yaml", policy), ("pod.yaml", POD)])
}

fn run(scratch: &Scratch, arguments: &str) -> Run {
    scratch.run(&format!("{arguments} --profile profile.yaml"))
}

#[track_caller]
fn assert_reports(run: &Run, code: i32, texts: &[&str]) {
    assert_eq!(run.code, code, "{run}");
    let output = format!("{}{}", run.stdout, run.stderr);
    texts.iter().for_each(|text| assert!(output.contains(text), "no `{text}` in {run}"));
}

#[test]
fn deny_draws_no_dead_rule_and_a_rule_that_it_blocks_is_told_why() {
    let deny = "{deny: ['*.paste.test', 203.0.113.0/24, '@npm']}";
    let repeats = "egress: [{action: deny, target: '*.paste.test'}, {action: deny, target: 203.0.113.0/25}]";
    for policy in ["{}", "['a.test:443']", repeats] {
        run(&with(deny, policy), "check --strict policy.yaml").success();
    }
    for entry in ["x.paste.test:443", "203.0.113.7:443", "registry.npmjs.org:443"] {
        let scratch = with(deny, &format!("['{entry}']"));
        assert_reports(&run(&scratch, "check --strict policy.yaml"), 1, &["shadowed-rule", "guardrails deny it"]);
        let explained = run(&scratch, &format!("explain policy.yaml {entry}"));
        assert_reports(&explained, 1, &["(guardrail, profile.yaml:3)", "no policy can allow it"]);
    }
}

#[test]
fn denied_domain_that_cannot_be_enforced_is_a_warning() {
    let warns = |policy: &str, command: &str| {
        let run = run(&with("{deny: [paste.test]}", policy), command);
        assert_eq!(run.code, 0, "{run}");
        run.stderr.contains("warning[guardrail]")
    };
    for policy in ["tier: internet", "defaultAction: allow", "audit: true", "egress: [{action: allow, ports: [443]}]"] {
        assert!(warns(policy, "policy.yaml"), "{policy}");
    }
    assert!(!warns("['*.test:443', 198.51.100.7]", "policy.yaml"));
    assert!(warns("{}", "tiers") && warns("{}", "inject --tier internet pod.yaml"));
    assert!(!warns("{}", "inject --tier isolated pod.yaml"));
}

#[test]
fn denied_range_that_may_contain_pods_is_a_warning() {
    let scratch = with("{deny: [10.0.0.0/8]}", "{}");
    assert_reports(&run(&scratch, "policy.yaml"), 0, &["warning[guardrail]", "the sidecar blocks them"]);
    assert_reports(&run(&scratch, "policy.yaml --layout gateway"), 0, &["a pod rule still reaches them"]);
    assert_reports(&run(&scratch, "explain policy.yaml pod:inference/app=vllm:8000"), 1, &["(guardrail,"]);
    run(&with("{deny: [10.20.0.0/16]}", "{}"), "check --strict policy.yaml").success();
}

#[test]
fn tiers_lose_denied_ranges_keep_working_with_denied_domains_and_are_left_out_above_the_ceiling() {
    let tiers = |guardrails| {
        let list = run(&with(guardrails, "{}"), "tiers -o json").json();
        let named =
            |object: &Value| (object["metadata"]["name"].as_str().unwrap().to_owned(), object["spec"].to_string());
        list["items"].as_array().unwrap().iter().map(named).collect::<Vec<_>>()
    };
    assert_eq!(tiers("{deny: [paste.test]}"), tiers("{}"));
    let with_range = tiers("{deny: [203.0.113.0/24]}");
    assert!(
        with_range[0].0 == "sandbox-egress-internet" && with_range[0].1.contains("203.0.113.0/24"),
        "{with_range:?}"
    );
    assert_eq!(tiers("{ceiling: ['*.test']}"), tiers("{}")[1..]);
    assert_eq!(tiers("{ceiling: {tier: isolated}}"), tiers("{}")[1..2]);

    let scratch = with("{ceiling: ['*.test'], deny: [paste.test], forbid: [guardrail]}", "{}");
    assert_reports(&run(&scratch, "tiers"), 0, &["the tier `internet` is left out"]);
    assert_reports(&run(&scratch, "inject --tier internet pod.yaml"), 2, &["error[guardrail]"]);
}

#[test]
fn ceiling_lists_the_excess_and_covers_requests_and_inspection() {
    let ceiling = "{ceiling: {egress: [{action: allow, target: '*.a.test', ports: [443]},
        {action: allow, target: api.test, ports: [443], http: [{methods: [GET]}]}]}}";
    let check = |policy: &str| run(&with(ceiling, policy), "check policy.yaml");
    let get = "{action: allow, target: api.test, ports: [443], http: [{methods: [GET], paths: [/v1/*]}]}";
    check(&format!("egress: [{get}]")).success();
    check("{inspect: true, allowList: ['x.a.test:443']}").success();
    let excess = check("{inspect: true, allowList: ['x.a.test:22', 'b.test:443', 203.0.113.7]}");
    assert_reports(&excess, 2, &["error[guardrail]", "x.a.test", "b.test", "203.0.113.7", "profile.yaml:3"]);
    assert_reports(&check("{inspect: true, allowList: ['api.test:443']}"), 2, &["error[guardrail]", "api.test"]);
    let inspecting = with("{ceiling: {inspect: true, allowList: ['a.test:443']}}", "['a.test:443']");
    assert_reports(&run(&inspecting, "check policy.yaml"), 2, &["the ceiling requires `inspect: true`"]);
}

#[test]
fn request_rules_in_the_ceiling_turn_on_inspection_for_every_policy() {
    let ceiling = "{ceiling: {egress: [{action: allow, target: a.test}, {action: allow, target: b.test, http: [{methods: [GET]}]}]}}";
    let scratch = with(ceiling, "['a.test:443']");
    assert_reports(&run(&scratch, "explain policy.yaml a.test"), 0, &["checks its SNI"]);
    scratch.write("manifests.yaml", run(&scratch, "policy.yaml").success());
    assert_reports(&scratch.run("explain manifests.yaml a.test"), 0, &["checks its SNI"]);
    assert_reports(&run(&scratch, "diff policy.yaml policy.yaml"), 0, &["No change"]);
}

#[test]
fn ceiling_error_points_at_the_rule_or_setting_that_causes_it() {
    let scratch = with("{ceiling: ['*.a.test:443']}", "name: a\ntier: internet");
    assert_reports(&run(&scratch, "policy.yaml"), 2, &["with its tier `internet`", "[policy.yaml:2:"]);
    scratch.write("common.txt", "w.a.test:443\nx.a.test:443\ny.a.test:22\nz.a.test:443");
    for team in ["a", "b"] {
        scratch.write(&format!("teams/{team}.yaml"), "{include: [../common.txt], allowList: ['v.a.test:443']}");
    }
    let rejected = run(&scratch, "check teams");
    assert_reports(&rejected, 2, &["`allow y.a.test on 22` allows more", "[common.txt:3:"]);
    assert_eq!(rejected.stderr.matches("error[").count(), 1, "{rejected}");
}

#[test]
fn every_command_that_takes_a_policy_applies_the_ceiling_and_forbid() {
    for (guardrails, error) in [("{ceiling: ['a.test:443']}", "[guardrail]"), ("{forbid: [any-port]}", "[any-port]")] {
        let scratch = with(guardrails, "[a.test]");
        scratch.write("good.yaml", "['a.test:443']");
        scratch.write(
            "audit.log",
            r#"{"timestampMs":1,"decision":"allowed","layer":"dns","host":"a.test","rule":"allow a.test"}"#,
        );
        for command in ["compose", "compose --gateway", "shim", "shim -o csp", "learn audit.log --policy", "audit"] {
            assert_reports(&run(&scratch, &format!("{command} policy.yaml")), 2, &[&format!("error{error}")]);
            assert!(command == "audit" || run(&scratch, &format!("{command} good.yaml")).code == 0, "{command}");
        }
        // The pull request that repairs a policy must be able to pass.
        assert_reports(&run(&scratch, "diff --fail-on widen policy.yaml good.yaml"), 0, &["a.test"]);
    }
}

#[test]
fn forbid_covers_warnings_from_reading_and_from_inject() {
    let scratch = with("{forbid: [host-bits, not-injected]}", "- 198.51.100.7/24 # egress-ignore: host-bits");
    assert_reports(&run(&scratch, "policy.yaml"), 2, &["error[host-bits]", "guardrails forbid this"]);
    scratch.write("empty.yaml", "{}");
    assert_reports(&run(&scratch, "diff --fail-on widen policy.yaml empty.yaml"), 0, &["198.51.100.0/24"]);
    scratch.write("app.yaml", "{apiVersion: argoproj.io/v1alpha1, kind: Application, metadata: {name: a}}");
    let injected = run(&scratch, "inject --ignore not-injected --policy empty.yaml pod.yaml app.yaml");
    assert_reports(&injected, 2, &["error[not-injected]"]);
}

#[test]
fn explain_and_learn_suggest_nothing_above_the_ceiling() {
    let scratch = with("{ceiling: ['*.a.test:443']}", "{}");
    assert_reports(&run(&scratch, "explain policy.yaml x.a.test"), 1, &["add: {action: allow"]);
    assert_reports(&run(&scratch, "explain policy.yaml b.test"), 1, &["would exceed the profile's ceiling"]);
    scratch.write("audit.log", connections(&[("x.a.test", 443), ("b.test", 443)]));
    let learned = run(&scratch, "learn audit.log");
    assert_reports(&learned, 0, &["Left out 1 rule that the guardrails do not allow", "allow b.test on 443"]);
    assert!(learned.stdout.contains("x.a.test") && !learned.stdout.contains("b.test"), "{learned}");
}

#[test]
fn bad_guardrails_are_errors_that_point_into_the_profile() {
    for (guardrails, text) in [
        ("{denny: [a.test]}", "did you mean `deny`"),
        ("{deny: ['a.test:443']}", "only be denied completely"),
        ("{deny: ['@nothing']}", "@nothing"),
        ("{deny: a.test}", "expected a list"),
        ("{forbid: [any-ports]}", "did you mean `any-port`"),
        ("{ceiling: missing.yaml}", "there is no file missing.yaml"),
        ("{ceiling: }", "must be a map or a list"),
        ("{ceiling: {tier: nowhere}}", "nowhere"),
        ("", "must be a map"),
    ] {
        assert_reports(&run(&with(guardrails, "{}"), "policy.yaml"), 2, &[text, "profile.yaml:3"]);
    }
}

#[test]
fn compiled_policy_has_format_3_only_with_guardrails_and_none_of_the_ceilings_notes() {
    let compiled = |guardrails| {
        let list = run(&with(guardrails, "{}"), "-o json policy.yaml").json();
        list["items"][2]["data"]["policy.json"].as_str().unwrap().to_owned()
    };
    assert!(compiled("{}").contains(r#""formatVersion": 1"#));
    let ceiling = "{ceiling: {description: private, tests: [{to: private.test, expect: deny}],
        egress: [{action: allow, target: a.test, description: private, owner: private}]}}";
    for guardrails in ["{deny: [a.test]}", "{forbid: [any-port]}", ceiling] {
        let text = compiled(guardrails);
        assert!(text.contains(r#""formatVersion": 3"#) && !text.contains("private"), "{text}");
    }
}

fn connections(destinations: &[(&str, u16)]) -> String {
    let line = |(host, port): &(&str, u16)| {
        let fields = format!(r#""host":"{host}","address":"198.51.100.1","port":{port},"protocol":"tcp""#);
        format!("{{\"decision\":\"allowed\",\"wouldBlock\":true,\"layer\":\"net\",{fields}}}\n")
    };
    destinations.iter().map(line).collect()
}

#[test]
fn learn_keeps_the_domains_and_ports_that_the_ceiling_allows() {
    let scratch = with("{ceiling: ['a.vendor.com:443', 'b.vendor.com:443', 'pypi.org:443']}", "{}");
    let used = [("a.vendor.com", 80), ("a.vendor.com", 443), ("b.vendor.com", 443), ("pypi.org", 443)];
    scratch.write("audit.log", connections(&used) + &connections(&[("files.pythonhosted.org", 443)]));
    scratch.write("next.yaml", run(&scratch, "learn --wildcards audit.log").success());
    let codes = used.map(|(host, port)| run(&scratch, &format!("explain next.yaml {host}:{port}")).code);
    assert_eq!(codes, [1, 0, 0, 0]);
}

#[test]
fn learn_uses_no_set_or_wildcard_that_would_lift_an_expiry_or_a_request_rule() {
    let github = ["github.com", "codeload.github.com", "raw.githubusercontent.com", "objects.githubusercontent.com"];
    let hosts: Vec<(&str, u16)> =
        github.into_iter().chain(["b.vendor.com", "c.vendor.com"]).map(|host| (host, 443)).collect();
    for limit in ["expires: 2027-01-31", "http: [{methods: [GET]}]"] {
        let rule = |host| format!("{{action: allow, target: {host}, ports: [443], {limit}}}");
        let scratch = with("{}", &format!("egress: [{}, {}]", rule("api.github.com"), rule("a.vendor.com")));
        scratch.write("audit.log", connections(&hosts));
        scratch.write("next.yaml", run(&scratch, "learn --wildcards --policy policy.yaml audit.log").success());
        let code = |host| scratch.run(&format!("explain --at 2030-01-01 --method PUT next.yaml https://{host}/")).code;
        assert_eq!(["api.github.com", "a.vendor.com", "github.com", "b.vendor.com"].map(code), [1, 1, 0, 0], "{limit}");
    }
}
