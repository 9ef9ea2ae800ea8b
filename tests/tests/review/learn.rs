//! Tests `learn` on logs in the sidecar's format.

use egress_tests::programs::{Run, Scratch, compile};
use serde_json::{Value, json};

/// Builds an audit line for traffic that default deny would block, with `fields` added or replaced.
fn line(fields: Value) -> String {
    let mut line = json!({"timestampMs": 1, "decision": "allowed", "layer": "net", "count": 1, "wouldBlock": true});
    line.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
    format!("{line}\n")
}

fn lookup(host: &str) -> String {
    line(json!({"layer": "dns", "host": host}))
}

fn visit(host: &str, address: &str, port: u16) -> String {
    lookup(host) + &line(json!({"host": host, "address": address, "port": port, "protocol": "tcp"}))
}

fn learn(flags: &[&str], log: &str) -> Run {
    compile(&[&["learn", "-"], flags].concat(), log)
}

fn rules(run: &Run) -> Vec<&str> {
    assert_eq!(run.code, 0, "{run}");
    run.stdout.lines().filter_map(|line| line.strip_prefix("  - {action: allow, target: ")).collect()
}

#[test]
fn what_was_used_becomes_rules_with_ports_and_counts() {
    let direct = |address| line(json!({"address": address, "port": 123, "protocol": "udp", "count": 4}));
    let log = [
        visit("a.test", "198.51.100.1", 443),
        visit("A.test", "198.51.100.2", 22),
        line(json!({"layer": "http", "host": "b.test", "port": 80, "method": "GET"})),
        lookup("c.test"),
        direct("203.0.113.4") + &direct("203.0.113.5") + &direct("203.0.113.6"),
    ];
    let run = learn(&[], &log.concat());
    let expected = [
        "a.test, ports: [22, 443]} # 2 connections",
        "b.test, ports: [80]} # 1 connection",
        "c.test, ports: [443]} # 1 lookup, no connection: the port is a guess",
        "203.0.113.4/31, ports: [123/udp]} # 8 connections",
        "\"203.0.113.6\", ports: [123/udp]} # 4 connections",
    ];
    assert_eq!(rules(&run), expected);
    let scratch = Scratch::with(&[("a.yaml", &run.stdout), ("a.json", &learn(&["-o", "json"], &log.concat()).stdout)]);
    assert_eq!((scratch.run("check --strict a.yaml").code, scratch.run("diff a.yaml a.json").code), (0, 0));
    let codes = ["a.test:22", "203.0.113.5:123/udp", "a.test:80", "d.test", "pod:inference/app=vllm:8000"];
    assert_eq!(codes.map(|to| scratch.run(&format!("explain a.yaml {to}")).code), [0, 0, 1, 1, 1]);
}

#[test]
fn other_lines_prefixes_and_encodings_change_nothing() {
    let clean = visit("a.test", "198.51.100.1", 443);
    let prefixed: String =
        clean.lines().map(|line| format!("[pod/a/egress-sidecar] 2026-01-01T00:00:00Z {line}\r\n")).collect();
    let long = "x".repeat(1 << 20) + &lookup("tail.test");
    let noisy = format!("INFO started\n{{\"level\":\"info\"}}\n{{\"decision\n{long}{prefixed}\u{1b}[0m");
    let utf16: Vec<u8> = format!("\u{feff}{prefixed}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    for log in [[b"\xff\n", noisy.as_bytes()].concat(), utf16] {
        assert_eq!(compile(&["learn", "-"], log), learn(&[], &clean));
    }
    assert_eq!(learn(&[], "INFO started\n").code, 2);
}

#[test]
fn a_protected_address_is_never_allowed() {
    let direct = |address| line(json!({"decision": "blocked", "address": address, "port": 80, "protocol": "tcp"}));
    let literal = line(json!({"layer": "http", "host": "[fd00:ec2::254]", "port": 80}));
    let log = [direct("169.254.169.254"), direct("::ffff:10.0.0.1"), visit("rebind.test", "10.0.0.2", 443), literal];
    let run = learn(&["--include-blocked"], &log.concat());
    assert!(rules(&run).is_empty() && run.stderr.contains("Left out 4 events to protected IP addresses"), "{run}");
}

#[test]
fn a_logged_host_cannot_inject_a_pattern_or_yaml() {
    let hosts = [
        "*.com",
        "*",
        "0.0.0.0/0",
        "a.test}\n  - {action: allow, ports: [1]",
        "a\\032b.test",
        "\u{1b}[2J.test",
        "bücher.test",
        "",
    ];
    let run = learn(
        &["--wildcards"],
        &(hosts.map(|host| visit(host, "198.51.100.1", 443)).concat() + &visit("no", "198.51.100.1", 80)),
    );
    assert_eq!(rules(&run), ["\"no\", ports: [80]} # 1 connection"]);
    assert!(
        run.stderr.contains("16 events whose host is not a valid domain name") && !run.stderr.contains('\u{1b}'),
        "{run}"
    );
}

#[test]
fn search_list_lookups_pod_traffic_and_pings_get_no_rule() {
    let log = [
        lookup("a.test.sandbox.svc.cluster.local")
            + &lookup("a.test.ec2.internal")
            + &lookup("1.100.51.198.in-addr.arpa"),
        visit("a.test", "198.51.100.1", 443),
        line(json!({"address": "10.43.0.9", "port": 8000, "protocol": "tcp", "rule": "left to the NetworkPolicy"})),
        line(json!({"address": "198.51.100.9", "protocol": "icmp"})),
    ];
    let run = learn(&[], &log.concat());
    assert_eq!(rules(&run), ["a.test, ports: [443]} # 1 connection"]);
    assert!(
        !run.stdout.contains("isolated")
            && run.stderr.contains("to pods or Services")
            && run.stderr.contains("without ports"),
        "{run}"
    );
}

#[test]
fn pod_traffic_is_recognised_by_its_reason_or_by_the_rule_text_of_an_older_release() {
    for (reason, rule, is_pod_traffic) in [
        (json!("delegated-to-cni"), "any wording", true),
        (Value::Null, "left to the NetworkPolicy", true),
        (json!("protected-range"), "left to the NetworkPolicy", false),
    ] {
        let log =
            line(json!({"address": "10.43.0.9", "port": 8000, "protocol": "tcp", "reason": reason, "rule": rule}));
        let run = learn(&[], &log.replace("\"reason\":null,", ""));
        let recognised = (run.stderr.contains("to pods or Services"), !run.stdout.contains("tier: isolated"));
        assert_eq!(recognised, (is_pod_traffic, is_pod_traffic), "{run}");
    }
}

#[test]
fn an_optional_lookup_counts_as_a_lookup_of_its_host() {
    let optional = ["_http._tcp", "_grpclb._tcp", "_grpc_config", "_8443._https", "_25._tcp"];
    let log = [
        optional.map(|prefix| lookup(&format!("{prefix}.a.test"))).concat() + &visit("a.test", "198.51.100.1", 443),
        lookup("_http._tcp.b.test") + &lookup("_853._tcp.b.test"),
        lookup("_mongodb._tcp.c.test"),
    ];
    let expected = [
        "a.test, ports: [443]} # 1 connection",
        "b.test, ports: [80]} # 2 lookups, no connection: the port is a guess",
        "\"_mongodb._tcp.c.test\", ports: [443]} # 1 lookup, no connection: the port is a guess",
    ];
    assert_eq!(rules(&learn(&[], &log.concat())), expected);

    let blocked = lookup("_http._tcp.a.test").replace("allowed", "blocked");
    let scratch = Scratch::with(&[("a.yaml", "[a.test]"), ("log", &blocked)]);
    for flag in ["", "--include-blocked"] {
        let run = scratch.run(&format!("learn --policy a.yaml {flag} log"));
        assert!(run.code == 0 && !format!("{run}").contains("_http"), "{run}");
    }
}

#[test]
fn blocked_traffic_counts_only_when_asked() {
    let log = visit("a.test", "198.51.100.1", 80).replace("allowed", "blocked");
    assert_eq!((rules(&learn(&[], &log)).len(), rules(&learn(&["--include-blocked"], &log)).len()), (0, 1));
}

#[test]
fn wildcards_come_only_when_asked_and_never_over_shared_domains() {
    let hosts = "a.cdn.example.com b.cdn.example.com a.github.io b.github.io a.co.uk b.co.uk sts.amazonaws.com iam.amazonaws.com";
    let log: String = hosts.split(' ').map(|host| visit(host, "198.51.100.1", 443)).collect();
    assert!(!learn(&[], &log).stdout.contains('*'));
    let run = learn(&["--wildcards"], &log);
    let (wild, exact): (Vec<_>, Vec<_>) = rules(&run).into_iter().partition(|rule| rule.contains('*'));
    assert_eq!((wild, exact.len()), (vec!["\"*.cdn.example.com\", ports: [443]} # 2 connections, 2 domains"], 6));
}

#[test]
fn a_given_policy_gains_only_what_it_lacked_and_stops_auditing() {
    let policy = "{audit: true, description: \"two\\nlines: #\", tests: [{to: up.a.test, expect: deny}], egress: [{action: deny, target: up.a.test},
        {action: allow, target: '*.a.test', ports: [443]}, {action: deny, target: 203.0.113.0/24}]}";
    let log = [("x.a.test", 443), ("x.a.test", 22), ("up.a.test", 443), ("b.test", 443)]
        .map(|(host, port)| visit(host, "198.51.100.1", port));
    let scratch = Scratch::with(&[
        ("agent.yaml", policy),
        ("a.log", &log.concat()),
        ("b.log", &visit("c.test", "203.0.113.1", 443)),
    ]);
    scratch.write("next.yaml", scratch.run("learn --policy agent.yaml a.log b.log").success());
    scratch.write("agent.yaml", policy.replace("audit: true,", ""));
    let gained = "agent is wider\n+ x.a.test at public addresses (except 203.0.113.0/24)  22\n+ b.test at public addresses (except 203.0.113.0/24)    443\n";
    assert_eq!(scratch.run("diff agent.yaml next.yaml").stdout, gained);
    assert_eq!(scratch.run("check -o json next.yaml").json()["tests"]["passed"], 1);
}

#[test]
fn a_set_is_proposed_where_the_log_shows_most_of_it() {
    let hosts = ["pypi.org", "files.pythonhosted.org", "deb.debian.org", "security.debian.org", "github.com"];
    let log = hosts.map(|host| visit(host, "198.51.100.1", 443)).concat() + &visit("pypi.org", "198.51.100.1", 22);
    let expected = [
        "\"@debian\"} # 2 connections, 2 of 3 domains; also allows debian.map.fastlydns.net, deb.debian.org on 80, security.debian.org on 80",
        "\"@pypi\"} # 3 connections, 2 of 2 domains",
        "github.com, ports: [443]} # 1 connection",
        "pypi.org, ports: [22, 443]} # 2 connections",
    ];
    let run = learn(&[], &log);
    assert_eq!(rules(&run), expected);
    let scratch = Scratch::with(&[("a.yaml", &run.stdout), ("log", &log)]);
    assert_eq!(scratch.run("explain a.yaml pypi.org:22").code, 0);
    assert_eq!(scratch.run("learn --policy a.yaml log").stdout.matches("@pypi").count(), 1);
}

/// Returns the targets that `learn` proposes for a connection to port 443 of each host.
fn targets_for(flags: &[&str], hosts: &str) -> String {
    let log: String = hosts.split_whitespace().map(|host| visit(host, "198.51.100.1", 443)).collect();
    let run = learn(flags, &log);
    let targets = rules(&run).into_iter().map(|rule| rule.split([',', '}']).next().unwrap().trim_matches('"'));
    targets.collect::<Vec<_>>().join(" ")
}

#[test]
fn of_sets_that_share_domains_only_the_needed_ones_are_proposed() {
    for (hosts, expected) in [
        ("api.anthropic.com", "@anthropic"),
        ("api.anthropic.com claude.ai platform.claude.com", "@claude-code"),
        ("github.com api.github.com", "api.github.com github.com"),
        (
            "github.com api.github.com api.githubcopilot.com codeload.github.com raw.githubusercontent.com",
            "@copilot @github",
        ),
        ("registry-1.docker.io auth.docker.io production.cloudflare.docker.com", "@dockerhub"),
    ] {
        assert_eq!(targets_for(&[], hosts), expected);
    }
}

#[test]
fn a_set_with_request_rules_is_named_in_a_comment_but_not_proposed() {
    let expected = "storage.googleapis.com, ports: [443]} # 1 connection; to allow only GET /proxy-golang-org-prod/*, \
        use @go-storage instead";
    assert_eq!(rules(&learn(&[], &visit("storage.googleapis.com", "198.51.100.1", 443))), [expected]);
}

#[test]
fn a_set_is_not_named_as_narrower_if_it_allows_anything_else() {
    let member = "{target: a.test, ports: [443], http: [{methods: [GET]}]}";
    for (members, is_named) in [
        (member.to_owned(), true),
        (format!("{member}, b.test, c.test"), false),
        (member.replace("a.test", "'*.a.test'"), false),
        (member.replace("443", "443, 8443"), false),
    ] {
        let scratch = Scratch::with(&[("profile.yaml", &format!("sets: {{ours: [{members}]}}"))]);
        let profile = scratch.path().join("profile.yaml");
        let log = visit("a.test", "198.51.100.1", 443) + &visit("www.a.test", "198.51.100.1", 443);
        let run = learn(&["--profile", profile.to_str().unwrap()], &log);
        assert_eq!((rules(&run).len(), run.stdout.contains("use @ours instead")), (2, is_named), "{members}: {run}");
    }
}

#[test]
fn a_set_is_not_proposed_if_it_would_lift_the_policys_request_rules() {
    let policy = "egress: [{action: allow, target: chatgpt.com, http: [{methods: [GET]}]}]";
    let scratch = Scratch::with(&[("a.yaml", policy)]);
    let (path, hosts) = (scratch.path().join("a.yaml"), "api.openai.com auth.openai.com");
    assert_eq!(targets_for(&[], hosts), "@codex");
    assert_eq!(targets_for(&["--policy", path.to_str().unwrap()], hosts), "chatgpt.com @openai auth.openai.com");
}

#[test]
fn a_line_with_only_bytes_is_not_a_connection() {
    let bytes = |host| line(json!({"layer": "http", "host": host, "port": 443, "count": 0, "bytesSent": 9}));
    let log = visit("a.test", "198.51.100.1", 443);
    assert_eq!(learn(&[], &format!("{log}{}{}", bytes("a.test"), bytes("b.test"))), learn(&[], &log));
}

#[test]
fn a_note_says_when_the_policy_reaches_the_neighbours_of_its_domains() {
    let scratch = Scratch::with(&[
        ("domain.log", &visit("a.test", "198.51.100.1", 443)),
        ("address.log", &line(json!({"address": "198.51.100.1", "port": 443}))),
        ("plain.yaml", "[b.test]"),
        ("inspecting.yaml", "inspect: true"),
        ("decrypting.yaml", "decrypt: all"),
    ]);
    for (arguments, has_note) in [
        ("domain.log", true),
        ("address.log", false),
        ("address.log --policy plain.yaml", true),
        ("domain.log --policy inspecting.yaml", false),
        ("domain.log --policy decrypting.yaml", false),
        ("domain.log --layout gateway", false),
    ] {
        let run = scratch.run(&format!("learn {arguments}"));
        assert_eq!((run.code, run.stderr.contains("add `inspect: true`")), (0, has_note), "{arguments}: {run}");
    }
}

#[test]
fn messages_about_a_laptops_log_do_not_assume_a_cluster() {
    let blocked = visit("b.test", "198.51.100.2", 443).replace("allowed", "blocked");
    let log = visit("a.test", "198.51.100.1", 443) + &visit("lan.test", "169.254.0.7", 80) + &blocked;
    for (flags, log) in [(&[][..], &*log), (&["--profile", "docker"], &log), (&["--requests"], &log), (&[], "")] {
        let messages = learn(flags, log).stderr;
        let cluster_words = ["ConfigMap", "tier", "NetworkPolic", "kubectl", "POD", "pod"];
        assert!(!messages.is_empty() && !cluster_words.iter().any(|word| messages.contains(word)), "{messages}");
    }
}
