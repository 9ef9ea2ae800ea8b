//! Tests `convert` on lists, sandbox settings, workflows and published IP ranges.

use egress_tests::model::generate::Generator;
use egress_tests::model::names;
use egress_tests::programs::{Run, Scratch, compile};
use serde_json::json;

use crate::verdicts::Verdicts;

pub fn convert(flags: &str, source: &str) -> Run {
    compile(&[&["convert", "-"], flags.split_whitespace().collect::<Vec<_>>().as_slice()].concat(), source)
}

/// Converts `source` and expects the exit code `code`. Exit code 1 must come with both a warning and a comment in the
/// policy that it is narrower, and exit code 0 with neither. The policy must not be reported as wider.
#[track_caller]
pub fn converted(flags: &str, source: &str, code: i32) -> String {
    let run = convert(flags, source);
    let is_reported = [run.stderr.contains("warning[narrowed]"), run.stdout.contains("# Narrower than the source")];
    assert!(run.code == code && is_reported == [code == 1; 2] && !run.stdout.contains("# Wider"), "{run}");
    run.stdout
}

/// Converts `source` and expects it to be reported as wider for `reason`, and not as narrower.
#[track_caller]
pub fn widened(source: &str, reason: &str) -> String {
    let run = convert("", source);
    let listed = run.stdout.split_once("# Wider than the source:\n").is_some_and(|(_, rest)| rest.contains(reason));
    assert!(
        run.code == 1 && listed && run.stderr.contains("warning[widened]") && !run.stdout.contains("# Narrower"),
        "{run}"
    );
    run.stdout
}

#[track_caller]
pub fn assert_rejected(flags: &str, source: &str, message: &str) {
    let run = convert(flags, source);
    assert!(run.code == 2 && run.stdout.is_empty() && run.stderr.contains(message), "{source}\n{run}");
}

#[test]
fn a_list_is_merged_and_sorted() {
    let list =
        "z.test:443\n198.51.100.128/25\nx.a.test:443\n.a.test:443\n@npm\nz.test:80\n198.51.100.0/25\nZ.test:80\n";
    let expected = r#"# Converted from <stdin>.
tier: isolated
defaultAction: deny
egress:
  - {action: allow, target: "@npm"}
  - {action: allow, target: "*.a.test", ports: [443]}
  - {action: allow, target: z.test, ports: [80, 443]}
  - {action: allow, target: 198.51.100.0/24}
"#;
    assert_eq!(converted("", list, 0), expected);
    assert_eq!(converted("--from list", &json!(list.lines().collect::<Vec<_>>()).to_string(), 0), expected);
}

#[test]
fn deny_and_subdomains_change_the_meaning_of_a_plain_list() {
    Verdicts::of(&converted("--subdomains", "a.test:443", 0)).expect("a.test y.x.a.test", "a.test:80 b.test");
    Verdicts::of(&converted("--deny", "a.test\n198.51.100.7:25", 0))
        .expect("x.a.test 198.51.100.7", "a.test 198.51.100.7:25");
    Verdicts::of(&converted("--deny --subdomains", "a.test", 0)).expect("b.test", "a.test x.a.test");
    Verdicts::of(&converted("--deny", "a.test:22\nhttps://b.test/ads", 1)).expect("c.test", "a.test b.test:80");
    Verdicts::of(&converted("--subdomains", "@pypi", 1)).expect("pypi.org", "x.pypi.org");
    assert_rejected("--deny --subdomains", "@pypi", "would widen");
    assert_rejected("", "a.test\ndeny b.test", "`deny` is not an entry");
    assert_rejected("", "# Nothing\n", "lists nothing");
    assert_rejected("--deny", "{allowedDomains: [a.test]}", "`--deny` does not apply");
    assert_rejected("--select x", "a.test", "`--select` does not apply");
    assert_rejected("--from aws", "{allowedDomains: [a.test]}", "not in the format that `--from` specifies");
    assert_rejected("", "egress: []", "already a policy");
    assert_rejected("", "{apiVersion: v1, kind: Pod}", "not in a format that can be converted");
    assert_rejected("", "{\"network\": ", "error[syntax]");
}

#[test]
fn a_list_entry_with_a_path_becomes_a_request_rule() {
    let list = "a.test\nhttps://b.test/docs\nhttps://b.test/api/\n.c.test/v*\nhttp://d.test:8080/x";
    let policy = converted("", list, 0);
    assert!(
        policy.contains("turns on TLS decryption") && !converted("", "a.test", 0).contains("decryption"),
        "{policy}"
    );
    Verdicts::of(&policy).expect_requests(
        "GET:https://b.test/docs PUT:https://b.test/docs/a GET:https://b.test/api/a GET:http://c.test/v1 \
         GET:https://x.c.test/v2/a GET:http://d.test:8080/x",
        "GET:https://b.test/ GET:https://b.test/docs2 GET:https://b.test/api GET:http://b.test/docs \
         GET:https://c.test/a GET:https://c.test:8443/v1 GET:http://d.test/x",
    );
    for entry in [
        "https://b.test/a?b=1",
        "b.test/*/a",
        "b.test/a/../b",
        "ssh://git@b.test/a",
        "https://198.51.100.7/a",
        "@pypi/simple",
    ] {
        assert_eq!(converted("", &format!("a.test\n{entry}"), 1).matches("action: allow").count(), 1, "{entry}");
    }
    assert!(compile(&["-"], "[b.test/docs]").stderr.contains("`egress-compile"));
}

#[test]
fn a_hosts_file_denies_its_domains() {
    let hosts = "# Ads\n127.0.0.1 localhost\n::1 ip6-localhost ip6-loopback\nfe80::1%lo0 localhost\n255.255.255.255 broadcasthost\n\
        0.0.0.0 0.0.0.0\n0.0.0.0 ad.test track.test # why\n127.0.0.1\tAD.test\n:: six.test\n";
    let policy = converted("", hosts, 0);
    Verdicts::of(&policy).expect("x.ad.test other.test:22", "ad.test track.test six.test");
    assert_eq!(policy.matches("action: deny").count(), 3);
    assert!(policy.contains("allows every other public destination"), "{policy}");
    Verdicts::of(&converted("--subdomains", hosts, 0)).expect("other.test", "ad.test x.ad.test");
    Verdicts::of(&converted("--from hosts", "198.51.100.7 moved.test", 1)).expect("other.test", "moved.test");
    assert_rejected("", "0.0.0.0 ad.test\n<html>", "not in hosts format");

    let scratch = Scratch::with(&[("hosts", "0.0.0.0 ads.a.test"), ("sites.txt", ".a.test")]);
    Verdicts::of(&scratch.run("convert sites.txt hosts").success()).expect("a.test x.a.test", "ads.a.test b.test");
}

#[test]
fn sandbox_runtime_domains_are_exact_and_wildcards_exclude_their_base() {
    let network = json!({"allowedDomains": ["a.test", "*.b.test", "c.test:443", "localhost"], "deniedDomains": ["x.b.test", "*:25"]});
    for settings in [
        json!({"network": network, "filesystem": {"denyRead": ["/"]}}),
        json!({"sandbox": {"network": network}}),
        network.clone(),
    ] {
        Verdicts::of(&converted("", &settings.to_string(), 0)).expect(
            "a.test:22 z.y.b.test c.test",
            "x.a.test b.test x.b.test c.test:80 a.test:25 a.test:443/udp pod:inference/app=vllm:8000",
        );
    }
    Verdicts::of(&converted("", "{allowedDomains: [a.test, 'x*.b.test', 'https://c.test']}", 1))
        .expect("a.test", "x.b.test c.test");
    assert_rejected("", "{allowedDomains: ['*.a.test'], deniedDomains: ['x*.a.test']}", "would widen");
    assert_rejected("", "{network: {allowedDomains: [a.test], deniedAddresses: [198.51.100.7]}}", "would widen");
    assert_rejected("", "{allowedDomains: [a.test], deniedDomains: [], deniedDomains: [a.test]}", "given twice");
}

#[test]
fn sandbox_runtime_ip_ranges_and_denied_resolved_addresses_are_converted() {
    let settings =
        "{allowedDomains: ['198.51.100.0/24:443', '2001:db8::/32', 127.0.0.0/8], deniedDomains: [198.51.100.0/28]}";
    Verdicts::of(&converted("", settings, 0)).expect("198.51.100.99 [2001:db8::1]:22", "198.51.100.99:80 198.51.100.1");
    let resolved = |allowed, range| format!("{{allowedDomains: [{allowed}], deniedResolvedAddresses: [{range}]}}");
    Verdicts::of(&converted("", &resolved("a.test", "192.0.2.0/24"), 0)).expect("", "a.test");
    Verdicts::of(&converted("", &resolved("a.test, 10.0.0.7", "10.0.0.0/8"), 0)).expect("a.test 10.0.0.7", "");
    Verdicts::of(&converted("", &resolved("192.0.2.7", "192.0.2.0/24"), 1)).expect("", "192.0.2.7");
    assert_rejected("", "{allowedDomains: ['*.a.test'], blockedDomains: 'x.a.test, y.a.test'}", "would widen");
}

#[test]
fn a_denied_web_fetch_permission_becomes_a_deny_rule() {
    let settings = |permissions| {
        json!({"permissions": permissions, "sandbox": {"network": {"allowedDomains": ["*.a.test"]}}}).to_string()
    };
    let denying = settings(json!({"deny": ["Read(./.env)", "WebFetch(domain:x.a.test)"]}));
    Verdicts::of(&converted("", &denying, 0)).expect("y.a.test", "x.a.test");
    let allowing = settings(json!({"allow": ["WebFetch(domain:b.test)"]}));
    Verdicts::of(&converted("", &allowing, 1)).expect("y.a.test", "b.test");
}

#[test]
fn a_denied_port_restricts_the_allows_of_other_files() {
    let scratch = Scratch::with(&[
        ("ports.json", r#"{"deniedDomains": ["*:25", "a.test:22", "x1.b.test:22"]}"#),
        ("all.json", r#"{"deniedDomains": ["*"]}"#),
        ("project.json", r#"{"allowedDomains": ["a.test", "198.51.100.7"]}"#),
        ("stars.txt", "x*.b.test"),
        ("sets.txt", "@pypi"),
    ]);
    let policy = |files| Verdicts::of(&scratch.run(&format!("convert {files}")).stdout);
    for files in ["ports.json project.json", "project.json ports.json"] {
        policy(files).expect("a.test 198.51.100.7:22", "a.test:22 a.test:25 198.51.100.7:25");
    }
    policy("ports.json stars.txt").expect("x2.b.test:22", "x1.b.test:22 x2.b.test:25");
    policy("all.json project.json stars.txt").expect("", "a.test 198.51.100.7 x2.b.test:53/udp");
    let codes =
        ["project.json", "stars.txt", "sets.txt"].map(|file| scratch.run(&format!("convert ports.json {file}")).code);
    assert_eq!(codes, [0, 1, 2]);
}

#[test]
fn converted_settings_are_never_wider_and_are_exact_unless_reported_as_narrowed() {
    let (mut generator, mut exact) = (Generator::new(24), 0);
    let hosts = ["a.test", "*.a.test", "x.a.test", "*.x.a.test", "b.test", "*.b.test"];
    for _ in 0..150 {
        let mut list = |max_length| {
            Vec::from_iter(
                (0..generator.below(max_length))
                    .map(|_| (generator.pick(&hosts), generator.pick(&["", "", ":443", ":22"]))),
            )
        };
        let (allowed, denied) = (list(7), list(3));
        let texts = |list: &[(&str, &str)]| Vec::from_iter(list.iter().map(|(host, port)| format!("{host}{port}")));
        let run = convert("", &json!({"allowedDomains": texts(&allowed), "deniedDomains": texts(&denied)}).to_string());
        let verdicts = Verdicts::of(&run.stdout);
        exact += usize::from(run.code == 0);
        for name in ["a.test", "x.a.test", "y.a.test", "y.x.a.test", "b.test", "y.b.test"] {
            for port in [":22", ":80", ":443"] {
                let lists = |list: &[(&str, &str)]| {
                    list.iter().any(|entry| names::matches(entry.0, name, false) && ["", port].contains(&entry.1))
                };
                let (expected, got) = (lists(&allowed) && !lists(&denied), verdicts.allows(&format!("{name}{port}")));
                assert!(got == expected || (expected && run.code == 1), "{name}{port} {allowed:?} {denied:?}\n{run}");
            }
        }
    }
    assert!(exact > 100, "{exact}");
}

#[test]
fn gh_aw_covers_subdomains_on_the_web_ports() {
    let settings = "network: {allowDomains: [a.test, 'https://b.test', '*.c.test'], blockDomains: [x.a.test]}";
    Verdicts::of(&converted("", settings, 0))
        .expect("a.test:80 z.y.a.test y.b.test y.c.test", "a.test:22 b.test:80 c.test x.a.test y.x.a.test");
    Verdicts::of(&converted("", "{allowDomains: ['api-*.a.test']}", 1)).expect("api-1.a.test", "api-1.x.a.test");
    assert_rejected("", "{allowDomains: [a.test], blockDomains: ['x*.a.test']}", "would widen");
}

#[test]
fn gh_aw_reads_its_text_file_with_the_same_meaning() {
    let text = "# Hosts\na.test, https://b.test # why\n\n*.c.test\n";
    let scratch = Scratch::with(&[("domains.txt", text)]);
    for policy in [scratch.run("convert --from gh-aw domains.txt").success(), converted("--from gh-aw", text, 0)] {
        Verdicts::of(&policy).expect("a.test:80 y.a.test y.b.test y.c.test", "a.test:22 b.test:80 c.test");
    }
    assert_rejected("--from gh-aw", "# Nothing", "lists nothing");
    assert_rejected("--from gh-aw", "network:\n  blockDomains: [a.test, b.test, c.test", "is not a domain");
}

const WORKFLOW: &str = "on: push
jobs:
  build:
    steps:
      - uses: step-security/harden-runner@v2
        with:
          egress-policy: block
          allowed-endpoints: >
            a.test:443
            a.test:80 b.test
            *.c.test:443
  Publish_Docs:
    steps:
      - uses: step-security/harden-runner@v2
        with:
          allowed-endpoints: d.test:22 ${{ vars.MORE || 'e.test:443' }} results*.f.test:443
  lint:
    steps: [{uses: step-security/harden-runner@v2, with: {egress-policy: audit}}]
";

#[test]
fn each_job_of_a_workflow_keeps_its_own_endpoints() {
    let text = converted("", WORKFLOW, 1);
    let [build, publish] = &Verdicts::of_each(&text)[..] else { panic!("{text}") };
    build.expect("a.test:80 b.test y.x.c.test", "x.a.test b.test:80 c.test d.test:22");
    publish.expect("d.test:22 results7.f.test", "a.test e.test");
    assert!(publish.0.compiled().name() == "publish-docs" && text.contains("get no policy: lint."), "{text}");
    Verdicts::of(&converted("--select build", WORKFLOW, 0)).expect("a.test", "d.test:22");
    Verdicts::of(&converted("--select build", &WORKFLOW.replace(": block", ": audit"), 1)).expect("a.test", "z.test");
    assert_rejected("", &WORKFLOW.replace("egress-policy: block", "denied-endpoints: x.c.test"), "with `--deny`");
    assert_rejected("--select lint", WORKFLOW, "nothing in the input restricts egress");
    assert_rejected("--select biuld", WORKFLOW, "did you mean `build`?");
}

#[test]
fn published_ranges_are_selected_and_merged() {
    let prefix = |range, service, region| json!({"ip_prefix": range, "service": service, "region": region});
    let aws = json!({
        "syncToken": "1",
        "prefixes": [prefix("198.51.100.0/25", "S3", "eu-1"), prefix("198.51.100.128/25", "S3", "us-1"), prefix("198.51.100.0/26", "AMAZON", "eu-1"), prefix("203.0.113.0/24", "EC2", "eu-1")],
        "ipv6_prefixes": [{"ipv6_prefix": "2001:db8::/32", "service": "S3", "region": "eu-1"}],
    })
    .to_string();
    let targets = |flags, source: &str| {
        let verdicts = Verdicts::of(&converted(flags, source, 0));
        verdicts.0.rules().filter_map(|(_, rule)| rule.target.text()).collect::<Vec<_>>().join(" ")
    };
    assert_eq!(targets("", &aws), "198.51.100.0/24 203.0.113.0/24 2001:db8::/32");
    assert_eq!(targets("--select s3 --select EU-1", &aws), "198.51.100.0/25 2001:db8::/32");
    assert_eq!(targets("--select EC2 --select AMAZON", &aws), "198.51.100.0/26 203.0.113.0/24");
    Verdicts::of(&converted("--deny --select EC2", &aws, 0)).expect("198.51.100.1", "203.0.113.1");
    assert_rejected("--select S4", &aws, "did you mean `s3`?");
    assert_rejected("--select EC2 --select us-1", &aws, "has no IP ranges that match");

    let github = r#"{"ssh_keys": ["ssh-ed25519 AA/A"], "git": ["198.51.100.0/25"], "api": ["198.51.100.128/25"], "domains": {"a": ["a.test"]}}"#;
    assert_eq!([targets("", github), targets("--select git", github)], ["198.51.100.0/24", "198.51.100.0/25"]);
    assert_rejected("", &github.replace("0/25\"]", "0/25\", \"x\"]"), "error[invalid-value]");
}

#[test]
fn azure_ranges_are_selected_by_service_region_or_tag() {
    let tag = |name, region, range| json!({"name": name, "properties": {"region": region, "addressPrefixes": [range]}});
    let azure = json!({"values": [
        tag("Storage", "", "198.51.100.0/24"),
        tag("Storage.GermanyNorth", "germanyn", "198.51.100.0/25"),
        tag("Sql.GermanyNorth", "germanyn", "203.0.113.0/25"),
        tag("FrontDoor.Backend", "", "2001:db8::/32"),
    ]})
    .to_string();
    let selected = |flags| Verdicts::of(&converted(flags, &azure, 0));
    selected("").expect("198.51.100.200 203.0.113.1 [2001:db8::1]:22", "203.0.113.200");
    selected("--select storage").expect("198.51.100.200", "203.0.113.1");
    selected("--select germanyn").expect("198.51.100.1 203.0.113.1", "198.51.100.200");
    for flags in ["--select Storage.GermanyNorth", "--select Storage --select germanyn"] {
        selected(flags).expect("198.51.100.1", "198.51.100.200 203.0.113.1");
    }
    selected("--select FrontDoor.Backend").expect("[2001:db8::1]:22", "198.51.100.1");
    assert_rejected("--select Storag", &azure, "did you mean `storage`?");
    assert_rejected("--from azure", "{values: [{name: Storage}]}", "is missing");
}

#[test]
fn compiling_another_tools_file_suggests_convert() {
    for source in [
        WORKFLOW,
        "{network: {allowedDomains: []}}",
        "{network: {allowDomains: []}}",
        "{prefixes: []}",
        "{git: [198.51.100.0/24]}",
        "{values: [{properties: {addressPrefixes: []}}]}",
        "{apiVersion: networking.istio.io/v1, kind: ServiceEntry}",
        "{apiVersion: extensions.agents.x-k8s.io/v1beta1, kind: SandboxTemplate, spec: {networkPolicy: {}}}",
        "{spec: {network: {mode: block-all}}}",
        "{version: 1, network_policies: {}}",
        "{version: v1, services: [{name: a, action: enforce}]}",
        "{domains: [a.test]}",
        "acl sites dstdomain a.test\nhttp_access allow sites",
        "{apiVersion: cilium.io/v2, kind: CiliumNetworkPolicy}",
        "{apiVersion: v1, kind: List, items: [{apiVersion: networking.k8s.io/v1, kind: NetworkPolicy}]}",
    ] {
        let run = compile(&["-"], source);
        assert!(
            run.code == 2 && run.stderr.matches("error[").count() == 1 && run.stderr.contains("egress-compile convert"),
            "{run}"
        );
    }
}

#[test]
fn text_of_the_source_stays_inside_its_comment() {
    let with_control_characters =
        json!({"allowedDomains": ["a.test", "x\negress: [{action: allow, ports: [22]}]\u{2028}\u{85}\u{1b}"]});
    let text = converted("", &with_control_characters.to_string().replace('\u{85}', "\\u0085"), 1);
    assert!(!text.contains(['\u{2028}', '\u{85}', '\u{1b}']), "{text}");
    Verdicts::of(&text).expect("a.test", "192.0.2.1:22");
}

#[test]
fn a_block_list_over_the_rule_limit_is_an_error_that_states_the_limit() {
    let lines = |prefix: &str| (0..100_001).map(|index| format!("{prefix}h{index}.a.test\n")).collect::<String>();
    let hosts = lines("0.0.0.0 ");
    assert_rejected("", &hosts, "would have 100001 rules, and a policy can have at most 100,000");
    assert_rejected("--deny", &lines(""), "has 100001 entries, and a plain list can have at most 100,000");
    // The limit applies to the result, so the error's advice works for a hosts file that lists the parent domain.
    assert_eq!(converted("--subdomains", &(hosts + "0.0.0.0 a.test\n"), 0).matches("action: deny").count(), 1);
}
