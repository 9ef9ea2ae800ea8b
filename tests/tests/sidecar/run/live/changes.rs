//! Tests `ctl allow` and `ctl deny`.

use egress_tests::lab::{FakeClock, Lab};
use egress_tests::programs::compiled_policy;

use super::{LiveRun, assert_refused, ctl};

#[test]
fn grant_is_in_force_at_once_and_a_deny_cuts_only_its_own_connections() {
    let lab = Lab::default();
    let laptop = lab.laptop();
    let mut run = LiveRun::start(&lab, &laptop, "--allow allowed.test");
    let targets = ["other.test 22", "other.test 25", "203.0.113.1 22", "allowed.test 22"];
    assert_eq!(run.probe(&targets), "closed closed closed open");
    assert_eq!(ctl(&laptop, "allow other.test:22").success(), "allowed other.test:22 for the session\n");
    ctl(&laptop, "allow 203.0.113.0/28:22").success();
    assert_eq!(run.probe(&targets), "open closed open open");

    let connect = "connect 4 other.test 22; connect 5 203.0.113.1 22; connect 6 allowed.test 22";
    assert_eq!(run.ask(connect), "ping\nping\nping");
    assert_eq!(ctl(&laptop, "deny other.test").success(), "denied other.test\n");
    assert_eq!(run.ask("outcome 4; ping 5; ping 6"), "cut\nping\nping");
    ctl(&laptop, "deny 203.0.113.1").success();
    assert_eq!(run.ask("outcome 5; ping 6"), "cut\nping");
    assert_eq!(run.probe(&[&targets[..], &["203.0.113.2 22"]].concat()), "closed closed closed open open");
    assert_eq!(run.errors(), "");
}

#[test]
fn deny_comes_before_allow_always_and_cuts_what_the_default_allowed() {
    let lab = Lab::default();
    lab.write("lists/allow.always", "allowed.test");
    let laptop = lab.laptop();
    for flags in ["--rules-dir lists", "--audit", "--rules 'defaultAction: allow'"] {
        let mut run = LiveRun::start(&lab, &laptop, flags);
        assert_eq!(run.ask("connect 4 allowed.test 22"), "ping");
        let denied = ctl(&laptop, "deny '*.allowed.test'");
        assert_eq!(denied.stderr.contains("allows by default"), !flags.contains("lists"), "{denied}");
        assert_eq!(run.ask("outcome 4; echoes allowed.test 22"), "cut\nclosed", "{flags}");
        run.end();
    }
}

#[test]
fn timed_grant_ends_with_its_connections_and_can_be_extended_and_given_again() {
    let lab = Lab::default();
    let clock = FakeClock::new(&lab);
    // Only `run` gets the fake clock. Its library keeps files in `/dev/shm` that only their owner can open.
    let variables = clock
        .apply_to_wall_clock(&mut std::process::Command::new("env"))
        .get_envs()
        .fold(String::new(), |text, (name, value)| format!("{text} {}='{}'", name.display(), value.unwrap().display()));
    lab.write("bin/egress-sidecar", &format!("#!/bin/sh\n{variables} exec /run/bin/egress-sidecar \"$@\""));
    lab.write("bin/bash", "#!/bin/sh\nexec env -u LD_PRELOAD /bin/bash \"$@\"");
    let faked = lab.laptop().with_setup("mount -t tmpfs tmpfs /dev/shm; chmod +x bin/*; PATH=$PWD/bin:$PATH");
    let (laptop, mut run) = (lab.laptop(), LiveRun::start(&lab, &faked, ""));

    assert_eq!(ctl(&laptop, "allow other.test:22 --for 10m").success(), "allowed other.test:22 for 10m\n");
    ctl(&laptop, "allow allowed.test:22 --for 10m").success();
    ctl(&laptop, "allow allowed.test:22 --for 1h").success();
    assert_refused(&laptop, "allow allowed.test:22 --for 5m", "already allows it");
    assert_eq!(run.ask("connect 4 other.test 22; connect 5 allowed.test 22"), "ping\nping");
    clock.set_ahead(30 * 60);
    assert_eq!(run.ask("outcome 4; ping 5; echoes other.test 22"), "cut\nping\nclosed");
    assert!(!ctl(&laptop, "policy").success().contains("other.test"));
    ctl(&laptop, "allow other.test:22").success();
    clock.set_ahead(90 * 60);
    assert_eq!(run.ask("outcome 5; echoes other.test 22"), "cut\nopen");
    assert_eq!(run.errors(), "");
}

#[test]
fn grant_never_lifts_any_kind_of_deny() {
    let lab = Lab::default();
    lab.write("profile.yaml", "guardrails: {deny: [guarded.shop.test]}");
    lab.write("policy.yaml", "egress: [{action: deny, target: no.shop.test}, {action: deny, target: 203.0.113.1}]");
    lab.write("lists/deny.always", "listed.shop.test");
    let laptop = lab.laptop();
    let flags = "--profile profile.yaml --policy-file policy.yaml --rules-dir lists --deny flag.shop.test";
    let mut run = LiveRun::start(&lab, &laptop, flags);
    ctl(&laptop, "deny live.shop.test").success();
    let denied = ["guarded", "no", "listed", "flag", "live"].map(|label| format!("{label}.shop.test"));
    for host in denied.iter().map(String::as_str).chain(["203.0.113.1"]) {
        assert_refused(&laptop, &format!("allow {host}:22"), &format!("`deny {host}`"));
    }
    ctl(&laptop, "allow '*.shop.test:22, 203.0.113.0/28:22'").success();
    assert_eq!(run.probe(&["a.shop.test 22", "203.0.113.2 22", "203.0.113.1 22"]), "open open closed");
    for host in denied {
        assert_eq!(run.probe(&[&format!("{host} 22")]), "closed", "{host}");
    }
}

#[test]
fn run_without_rules_keeps_the_denies_of_the_profiles_default_tier_but_not_its_allows() {
    let lab = Lab::default();
    let tier = "{defaultAction: allow, egress: [{action: deny, target: 198.51.100.20}]}";
    lab.write(
        "profile.yaml",
        &format!("{{defaultTier: ci, tiers: {{ci: {tier}}}, guardrails: {{forbid: [dead-rule]}}}}"),
    );
    let laptop = lab.laptop();
    let mut runs = Vec::new();
    for (session, policy) in [("none", ""), ("empty", "--rules 'inspect: true'")] {
        runs.push(LiveRun::start(&lab, &laptop, &format!("--profile profile.yaml --session {session} {policy}")));
        assert_refused(&laptop, &format!("--session {session} allow 198.51.100.20:22"), "`deny 198.51.100.20`");
        ctl(&laptop, &format!("--session {session} allow other.test:22,allowed.test:22")).success();
    }
    lab.write("kept.json", &ctl(&laptop, "--session none policy").success());
    runs.push(LiveRun::start(&lab, &laptop, "--profile profile.yaml --policy-file kept.json"));
    for mut run in runs {
        assert_eq!(run.probe(&["allowed.test 22", "other.test 22", "203.0.113.1 22"]), "open closed closed");
    }
}

#[test]
fn grant_stays_within_the_guardrails_of_a_profile_or_of_a_compiled_policy() {
    let lab = Lab::default();
    let profile =
        lab.write("profile.yaml", "guardrails: {ceiling: [allowed.test, 'other.test:22'], forbid: [any-port]}");
    lab.write("compiled.json", &compiled_policy(&["--profile", &profile], "['other.test:22']"));
    let laptop = lab.laptop();
    for flags in ["--profile profile.yaml --allow other.test:22", "--policy-file compiled.json"] {
        let mut run = LiveRun::start(&lab, &laptop, flags);
        assert_refused(&laptop, "allow other.test:25", "ceiling");
        assert_refused(&laptop, "allow other.test:25 --for 1m", "ceiling");
        assert_refused(&laptop, "allow allowed.test", "any-port");
        ctl(&laptop, "allow allowed.test:22").success();
        assert_eq!(run.probe(&["allowed.test 22", "allowed.test 25", "other.test 25"]), "open closed closed");
        run.end();
    }
}

#[test]
fn grant_never_widens_request_rules() {
    let (lab, _sites) = Lab::with_sites();
    lab.write(
        "policy.yaml",
        "egress: [{action: allow, target: allowed.test, ports: [443], http: [{paths: [/hello]}]}]",
    );
    let laptop = lab.laptop().with_setup("export SSL_CERT_FILE=$PWD/cert.pem");
    let mut run = LiveRun::start(&lab, &laptop, "--policy-file policy.yaml");
    for entry in ["allowed.test:443", "allowed.test:80", "'*.allowed.test'", "198.51.100.10:443", "198.51.100.0/24:80"]
    {
        assert_refused(&laptop, &format!("allow {entry}"), "the request rule `allow allowed.test on 443");
    }
    ctl(&laptop, "allow other.test:443").success();
    let urls = "https://{allowed.test/{hello,demo},other.test/demo} http://{allowed.test,198.51.100.10}/demo";
    let codes = run.ask(&format!("for url in {urls}; do curl -s -o /dev/null -w '%{{http_code}} ' $url; done"));
    assert_eq!(codes, "200 403 200 000 000");
    let listed = ctl(&laptop, "blocked").success();
    assert!(listed.contains("GET /demo  add to `egress`") && !listed.contains("ctl allow"), "{listed}");
}

#[test]
fn grant_without_effect_and_invalid_entry_are_errors_that_say_why() {
    let lab = Lab::default();
    let laptop = lab.laptop();
    let _run = LiveRun::start(&lab, &laptop, "--allow '*.shop.test'");
    let before = ctl(&laptop, "policy").success();
    for (words, reason) in [
        ("allow a.shop.test:443", "already allows it"),
        ("allow other.test:443/udp", "only TCP"),
        ("allow other.test:853", "DNS over TLS"),
        ("allow localhost:80", "--host-port"),
        ("allow 127.0.0.1:80", "--host-port"),
        ("allow 10.42.0.2:80", "--host-port"),
        ("allow @go-storage", "TLS decryption"),
        ("allow @nothing", "nothing"),
        ("allow ''", "empty"),
        ("allow https://other.test/path", "limited to a path"),
        ("deny other.test:443", "only be denied completely"),
    ] {
        assert_refused(&laptop, words, reason);
    }
    assert_eq!(ctl(&laptop, "allow other.test --for 10").code, 2);
    assert_eq!(ctl(&laptop, "policy").success(), before);
}
