//! Tests allowlists in the forms that people write them, and files in the encodings that they save them in.

use egress_policy::read::allow_rules;
use egress_tests::programs::{Run, Scratch, compile, compiled_policy};
use serde_json::json;

use crate::formats::{output, refused, same};
use crate::verdicts::Verdicts;

fn run_on_text(arguments: &str, list: impl AsRef<[u8]>) -> Run {
    let scratch = Scratch::with(&[]);
    scratch.write("default.txt", list);
    scratch.run(&format!("{arguments} default.txt"))
}

#[test]
fn an_entry_means_the_same_in_a_text_a_list_of_strings_and_a_flag() {
    for (line, rules) in [
        (".cdn.test", vec!["'*.cdn.test'"]),
        ("api.shop.test:443", vec!["api.shop.test, ports: [443]"]),
        ("a.test:123/udp", vec!["a.test, ports: [123/udp]"]),
        (".a.test:8000-8100", vec!["'*.a.test', ports: [8000-8100]"]),
        ("HTTPS://Docs.test/", vec!["docs.test, ports: [443]"]),
        ("http://*.docs.test:8080", vec!["'*.docs.test', ports: [8080]"]),
        ("udp://a.test:123", vec!["a.test, ports: [123/udp]"]),
        ("ssh://git@a.test", vec!["a.test, ports: [22]"]),
        ("198.51.100.0/24:5432", vec!["198.51.100.0/24, ports: [5432]"]),
        ("[2001:db8::7]:22 2001:db8:1::/48", vec!["'2001:db8::7', ports: [22]", "'2001:db8:1::/48'"]),
        ("x*.a.test", vec!["'x*.a.test'"]),
        ("@crates:80", vec!["index.crates.io, ports: [80]", "static.crates.io, ports: [80]"]),
        ("a.test, b.test", vec!["a.test", "b.test"]),
        ("a.test\tb.test,c.test, # d.test", vec!["a.test", "b.test", "c.test"]),
        ("- \"a.test\", // why", vec!["a.test"]),
        ("198.51.100.0/24 ; why", vec!["198.51.100.0/24"]),
        ("intranet", vec!["intranet"]),
    ] {
        let rules: Vec<String> = rules.iter().map(|rule| format!("{{action: allow, target: {rule}}}")).collect();
        let plain = format!("{{defaultAction: deny, egress: [{}]}}", rules.join(", "));
        assert_eq!(run_on_text("", line).success(), output(&plain), "{line}");
        same(&json!([line]).to_string(), &plain);
        let written = |rules: &[egress_policy::Rule]| rules.iter().map(egress_policy::write::rule).collect::<Vec<_>>();
        assert_eq!(written(&allow_rules(line).unwrap()), written(&Verdicts::of(&plain).0.compiled().policy.rules));
    }
}

#[test]
fn error_for_a_bad_entry_suggests_only_what_an_allowlist_can_express() {
    for line in [
        "https://docs.test/guide",
        "docs.test/guide",
        "docs.test:443/guide",
        "https://docs.test?page=1",
        "https://a.test@b.test",
        "gopher://a.test",
        "a.test:0",
        "a.test:https",
        "a.test:80,443",
        "a.test 443",
        "deny a.test",
        "a.test,deny",
        "!a.test",
        "a.test;b.test",
        "a.test ; b.test",
        "*",
        "https://*",
        ".",
        "a*.test",
        "..a.test",
        "@nothing",
        "198.51.100.0/33",
        "||a.test^",
        "a.test\n[blocked]\nb.test",
    ] {
        let run = run_on_text("", line);
        assert!(run.code == 2 && run.stdout.is_empty() && allow_rules(line).is_err(), "{line}: {run}");
        assert!(
            !["target:", "ports:", "defaultAction", "`*.test`"].iter().any(|key| run.stderr.contains(key)),
            "{run}"
        );
    }
    assert!(run_on_text("", "https://docs.test/guide").stderr.contains("all of docs.test, which covers more"));
    refused("egress: [{action: allow, target: 'https://docs.test/guide'}]", "covers the whole host");
    refused("{mode: block-all, egress: {allowedDomains: ['a.test:443']}}", "443 in the list of ports");
    assert!(run_on_text("check", "a.test").stderr.contains("as in `example.com:443`"));
    assert!(compile(&["explain", "-", "b.test:22"], "[a.test]").stdout.contains("add: b.test:22\n"));
    assert!(run_on_text("", "deny:\n- a.test").stderr.contains("`deny:` is a heading"));
    assert!(run_on_text("check", "dns.google:443").stderr.contains("remove or narrow this entry"));
    assert!(run_on_text("--layout gateway", "a.test:443").stderr.contains("a plain list cannot set that key"));
    assert!(allow_rules(" # nothing").is_err());
}

#[test]
fn a_block_list_is_never_read_as_an_allowlist_without_a_diagnostic() {
    let hosts: String = (0..3000).map(|index| format!("0.0.0.0 ad{index}.test\n")).collect();
    let scratch = Scratch::with(&[
        ("a.txt", &hosts),
        ("hosts", &hosts),
        ("b.txt", "# Ads\n127.0.0.1\tad.test # x\n"),
        ("c.json", "[\":: ad.test\"]"),
    ]);
    for file in ["a.txt", "hosts", "b.txt", "c.json"] {
        let run = scratch.run(file);
        assert!(run.code == 2 && run.stderr.matches("error[").count() == 1 && run.stderr.contains("convert"), "{run}");
    }
    for (file, list, warns) in [
        ("blocked.txt", "ad.test", true),
        ("ads.txt", "# Title: An ad blocklist\nad.test", true),
        ("blockchain.txt", "a.test", false),
        ("sites.txt", "# Allowed despite the blocklist\na.test", false),
    ] {
        scratch.write(file, list);
        assert_eq!(scratch.run(file).stderr.contains("convert --deny"), warns, "{file}");
    }
}

#[test]
fn a_comment_may_contain_any_byte_and_a_value_may_not() {
    assert_eq!(run_on_text("", b"# caf\xe9 \x93x\x94\na.test # \xff\n").success(), output("[a.test]"));
    for bytes in [b"# caf\xe9\n[a.test] # \xe9".as_slice(), b"/* a\n caf\xe9 */ [\"a.test\"] // \xe9"] {
        assert_eq!(output(bytes), output("[a.test]"));
    }
    for bytes in [b"description: \"a # caf\xe9\"".as_slice(), b"description: |\n  # caf\xe9\n", b"# x\n[caf\xe9.test]"]
    {
        assert!(compile(&["-"], bytes).stderr.contains("error[encoding]"));
    }
    assert_eq!(run_on_text("", b"https://caf\xe9.test").code, 2);
}

#[test]
fn json_may_have_comments_and_yaml_keeps_its_slashes() {
    let commented = "// Sites\n[\n  \"https://a.test\", // \"b.test\",\n  /* \"c.test\",\n é */ \"d.test\",\n]";
    same(commented, "['a.test:443', d.test]");
    same("[https://a.test, d.test]", "['a.test:443', d.test]");
    same("{description: see // this, tier: isolated}", "tier: isolated");
    refused("[\"a.test\" /* never closed", "error[");
    let run = compile(&["check", "--strict", "-"], "[\n// egress-ignore: any-port\n\"a.test\"]");
    assert_eq!(run.code, 0, "{run}");
    assert!(compile(&["-"], "/* a\n b */\n[\"a..test\"]").stderr.contains("<stdin>:3:2"));
}

#[test]
fn repeats_of_a_warning_are_printed_as_one() {
    let covered: String = (0..200).map(|index| format!("198.51.100.{index}\n")).collect();
    let run = run_on_text("", format!("198.51.100.0/24\n{covered}203.0.113.7/24\n"));
    assert_eq!(run.stderr.matches("warning[").count(), 2, "{}", run.stderr);
    assert!(run.stderr.contains("and 199 more like it") && !run.stderr.contains("… and"), "{}", run.stderr);
}

#[test]
fn ranges_are_merged_only_when_the_config_map_would_be_too_large() {
    assert!(compiled_policy(&[], "[198.51.100.0/25, 198.51.100.128/25]").contains("198.51.100.128/25"));
    let ranges = (0..30_000).map(|index| format!("11.{}.{}.0/24", index >> 8, index & 255));
    let others = ["a.test", "10.0.0.0/8", "10.42.0.0/16", "169.254.169.254", "169.254.169.255", "203.0.113.7:22"];
    let list = json!(ranges.chain(others.map(str::to_owned)).collect::<Vec<_>>()).to_string();
    let compiled: serde_json::Value = serde_json::from_str(&compiled_policy(&["--profile", "k3s"], &list)).unwrap();
    let rules = compiled["policy"]["egress"].as_array().unwrap();
    let targets: Vec<&str> = rules.iter().map(|rule| rule["target"].as_str().unwrap()).collect();
    // The pod range and the metadata address are protected, so the rules that name them must survive the merge.
    let expected = "a.test 10.0.0.0/8 10.42.0.0/16 11.0.0.0/10 11.64.0.0/11 11.96.0.0/12 11.112.0.0/14 11.116.0.0/16 \
        11.117.0.0/19 11.117.32.0/20 169.254.169.254/31 169.254.169.254 203.0.113.7";
    assert_eq!(targets, expected.split(' ').collect::<Vec<_>>());
}
