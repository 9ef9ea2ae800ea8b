//! Tests `convert` on Squid's configuration.

use egress_tests::model::generate::Generator;
use egress_tests::programs::Scratch;

use crate::convert::{assert_rejected, convert, converted, widened};
use crate::verdicts::Verdicts;

/// Builds a configuration from directives that are separated by semicolons. `allow` and `deny` start `http_access`
/// lines.
fn squid(directives: &str) -> String {
    let line = |text: &str| {
        let is_access = text.starts_with("allow ") || text.starts_with("deny ");
        format!("{}{text}\n", if is_access { "http_access " } else { "" })
    };
    ["acl sites dstdomain .a.test b.test"].into_iter().chain(directives.split("; ")).map(line).collect()
}

#[test]
fn a_usual_configuration_becomes_a_short_policy() {
    let config = squid(
        "http_port 3128; acl office src 10.0.0.0/8; acl web port 80 443; acl tls port 443; acl up dstdomain up.a.test; \
         deny !web; deny CONNECT !tls; allow localhost manager; deny manager; deny to_localhost; deny UP; \
         allow office sites; deny all",
    );
    let expected = r#"# Converted from <stdin>.
# These are the rules for a client that matches `office`.
tier: isolated
defaultAction: deny
egress:
  - {action: deny, target: up.a.test}
  - {action: allow, target: "*.a.test", ports: [80, 443]}
  - {action: allow, target: b.test, ports: [80, 443]}
"#;
    assert_eq!(converted("", &config, 0), expected);
    Verdicts::of(&converted("", &config.replace("80 443", "80 443 8080"), 1)).expect("a.test:80", "a.test:8080");
}

#[test]
fn default_allow_needs_a_line_or_the_flag() {
    let fragment = squid("deny sites");
    assert_rejected("", &fragment, "no line decides");
    Verdicts::of(&converted("--default deny", &fragment, 0)).expect("", "a.test c.test");
    for (flags, config) in [("--default allow", fragment), ("", squid("deny sites; allow all"))] {
        Verdicts::of(&converted(flags, &config, 0)).expect("c.test:22", "x.a.test c.test:443/udp");
    }
    Verdicts::of(&converted("--default allow", &squid("allow sites"), 0)).expect("a.test", "c.test");
}

#[test]
fn the_client_must_be_selected_if_the_result_depends_on_it() {
    let config = squid("acl admins src 10.0.0.0/24; allow admins; allow sites; deny all");
    assert_rejected("", &config, "depends on the client");
    Verdicts::of(&converted("--select all", &config, 0)).expect("a.test", "c.test");
    Verdicts::of(&converted("--select admins", &config, 0)).expect("a.test c.test", "");
    assert_rejected("--select admin", &config, "did you mean `admins`?");
    Verdicts::of(&converted("", &squid("allow localhost; allow sites; deny all"), 0)).expect("a.test", "c.test");
    assert_rejected("", &squid("allow localhost; deny all"), "depends on the client");
}

#[test]
fn the_files_of_acls_are_taken_only_from_the_command_line() {
    let config = "acl sites dstdomain \"/etc/squid/sites.txt\"\nacl ads dstdomain -n \"ads.txt\"\n\
        http_access deny ads\nhttp_access allow sites\n";
    let scratch =
        Scratch::with(&[("squid.conf", config), ("sites.txt", "# Ours\n.a.test\n"), ("ads.txt", "x.a.test\n")]);
    for files in ["squid.conf sites.txt ads.txt", "--from squid ads.txt sites.txt squid.conf"] {
        Verdicts::of(&scratch.run(&format!("convert {files}")).success()).expect("a.test y.a.test", "x.a.test b.test");
    }
    let run = scratch.run("convert squid.conf sites.txt");
    assert!(run.code == 2 && run.stderr.contains("`ads.txt` is not among the files"), "{run}");
    let scratch =
        Scratch::with(&[("squid.conf", &config.replace("ads.txt", "/old/sites.txt")), ("sites.txt", "a.test")]);
    assert!(scratch.run("convert squid.conf sites.txt").stderr.contains("error[conflict]"));
}

#[test]
fn an_acl_that_cannot_be_evaluated_never_widens_the_policy() {
    let with = |lines: &str| squid(&format!("acl odd dstdom_regex ^x; acl net dst 198.51.100.0/24; {lines}; deny all"));
    for lines in ["allow odd; allow sites", "allow net; allow sites", "allow !odd; allow sites"] {
        Verdicts::of(&converted("", &with(lines), 1)).expect("a.test", "x.test c.test 198.51.100.7");
    }
    for lines in ["deny odd; allow sites", "deny !net; allow sites", "acl post method POST; deny post; allow sites"] {
        assert_rejected("", &with(lines), "this deny has no equivalent");
    }
    converted("", &with("allow sites; deny odd"), 0);
    Verdicts::of(&converted("", &with("deny net; allow all"), 0)).expect("c.test", "198.51.100.7");
    Verdicts::of(&converted("", &with("allow sites; deny net; allow all"), 1)).expect("c.test", "198.51.100.7");
}

#[test]
fn other_directives_that_block_and_invalid_lines_are_errors() {
    let with = |directive: &str| squid(&format!("{directive}; allow sites"));
    for directive in ["ssl_bump terminate all", "url_rewrite_program /bin/filter", "http_reply_access deny sites"] {
        assert_rejected("", &with(directive), "can block hosts");
    }
    widened(&with("icap_service scan reqmod_precache icap://127.0.0.1/"), "no longer checks");
    assert_rejected("", &with("include conf.d/*.conf"), "outside this file");
    assert_rejected("", &with("deny missing"), "`missing` is not defined");
    assert_rejected("", &with("acl sites port 80"), "another type");
    assert_rejected("", &with("acl sites dstdomain ${MORE}"), "not a domain name");
    assert_rejected("", &with("acl sites dstdomain c.test\\\nd.test"), "not a domain name");
    assert_rejected("", &squid("http_port 3128"), "no `http_access` line");
    assert_rejected("--from list", &with("deny all"), "not in the format");
}

/// Returns whether a generated ACL matches a request, as Squid evaluates it.
fn acl_matches(name: &str, lists: &[Vec<&str>], host: &str, port: u16, is_tunnel: bool) -> bool {
    let matches =
        |entry: &&str| host == entry.trim_start_matches('.') || (entry.starts_with('.') && host.ends_with(entry));
    match name {
        "all" => true,
        "CONNECT" => is_tunnel,
        "tls" => port == 443,
        "web" => port == 80 || port == 443,
        _ => lists[name[1..].parse::<usize>().unwrap()].iter().any(matches),
    }
}

#[test]
fn converted_lines_are_never_wider_and_are_exact_unless_reported_as_narrowed() {
    let (mut generator, mut exact) = (Generator::new(26), 0);
    let entries = ["a.test", ".a.test", "x.a.test", ".x.a.test", "y.x.a.test", ".b.test", ".test", "198.51.100.7"];
    let names = ["d0", "d1", "d2", "d0", "d1", "d2", "!d0", "tls", "!tls", "web", "!web", "CONNECT", "all"];
    for _ in 0..200 {
        let lists =
            Vec::from_iter((0..3).map(|_| Vec::from_iter((0..=generator.below(2)).map(|_| generator.pick(&entries)))));
        let mut lines = Vec::from_iter((0..=generator.below(5)).map(|_| {
            (
                generator.pick(&["allow", "deny"]),
                Vec::from_iter((0..=generator.below(2)).map(|_| generator.pick(&names))),
            )
        }));
        lines.push((generator.pick(&["deny", "deny", "allow"]), vec!["all"]));
        let mut config = "acl tls port 443\nacl web port 80 443\n".to_owned();
        config.extend(
            lists.iter().enumerate().map(|(index, list)| format!("acl d{index} dstdomain {}\n", list.join(" "))),
        );
        config.extend(lines.iter().map(|(action, terms)| format!("http_access {action} {}\n", terms.join(" "))));
        let run = convert("", &config);
        let verdicts = Verdicts::of(&run.stdout);
        exact += usize::from(run.code == 0);
        for host in [
            "a.test",
            "x.a.test",
            "z.a.test",
            "y.x.a.test",
            "z.x.a.test",
            "b.test",
            "c.test",
            "c.example",
            "198.51.100.7",
        ] {
            for port in [22, 80, 443] {
                let allows = |is_tunnel| {
                    let holds = |term: &&str| {
                        acl_matches(term.trim_start_matches('!'), &lists, host, port, is_tunnel)
                            != term.starts_with('!')
                    };
                    lines.iter().find(|(_, terms)| terms.iter().all(holds)).unwrap().0 == "allow"
                };
                let (expected, got) =
                    (allows(true) || (port == 80 && allows(false)), verdicts.allows(&format!("{host}:{port}")));
                assert!(got == expected || (expected && run.code == 1), "{host}:{port}\n{config}\n{run}");
            }
        }
    }
    assert!(exact > 120, "{exact}");
}

#[test]
fn another_access_list_is_accepted_only_if_it_starts_by_allowing_all() {
    for line in ["adapted_http_access allow !sites", "http_reply_access deny sites", "miss_access allow localhost"] {
        assert_rejected("", &squid(&format!("allow sites; deny all; {line}")), "can block hosts");
    }
    let harmless = squid("allow sites; deny all; http_reply_access allow all; http_reply_access deny all");
    Verdicts::of(&converted("", &harmless, 0)).expect("a.test", "c.test");
}

#[test]
fn the_workload_is_not_assumed_to_be_a_client_that_may_reach_any_host() {
    let config = squid("acl admin src 10.9.9.9; allow admin; deny all");
    assert_rejected("", &config, "--select admin");
    Verdicts::of(&converted("--select admin", &config, 0)).expect("c.test", "");
}
