//! Checks that sandbox0's credential rules and protocol rules have the same effect here as in sandbox0, or get a
//! warning.

use egress_policy::{Diagnostics, Port, Request, Source, read, write};
use egress_tests::model::generate::Generator;
use egress_tests::model::sandbox0::{HOSTS, METHODS, PATHS, PORTS, Sandbox0Policy};
use egress_tests::programs::{Scratch, compile, compiled_policy};

use crate::verdicts::Verdicts;

/// Returns `None` if the request is blocked. Otherwise returns the source of its secret, if it gets one.
fn outcome(verdicts: &Verdicts, host: &str, port: u16, method: &str, path: &str) -> Option<Option<String>> {
    let (evaluator, connects) = (&verdicts.0, verdicts.allows(&format!("{host}:{port}")));
    if !evaluator.decrypts_on(host, Port::tcp(port)) {
        return connects.then_some(None);
    }
    let ruling = evaluator.request(host, Port::tcp(port), None, &Request::new(method, path, port == 80));
    let source = ruling.credential.map(|place| evaluator.compiled().policy.credentials[place].source.clone());
    (connects && ruling.decision.verdict.passes()).then_some(source)
}

#[test]
fn request_gets_the_verdict_and_the_secret_that_sandbox0_gives() {
    let (mut generator, mut stricter, mut secrets) = (Generator::new(16), 0, 0);
    for _ in 0..400 {
        let (policy, mut diagnostics) = (Sandbox0Policy::random(&mut generator), Diagnostics::default());
        let text = policy.json().to_string();
        let read = read::policies(&Source::new("policy.json", &text), &mut diagnostics);
        assert_eq!(diagnostics.errors(), 0, "{text}");
        let may_deny_more = diagnostics.render(false).contains("some of this rule's domains are denied");
        stricter += usize::from(may_deny_more);
        // The policy is written and read again, as happens on its way to the sidecar.
        let verdicts = Verdicts::of(&write::policy(&read[0]).to_string());
        for (host, port) in HOSTS.into_iter().flat_map(|host| PORTS.map(|port| (host, port))) {
            for (method, path) in METHODS.into_iter().flat_map(|method| PATHS.map(|path| (method, path))) {
                let (actual, expected) =
                    (outcome(&verdicts, host, port, method, path), policy.sends(host, port, method, path));
                let is_allowed = policy.allows(host, port, method, path) && (actual.is_some() || !may_deny_more);
                assert_eq!(actual.is_some(), is_allowed, "{method} {host}:{port}{path} {text}");
                let Some(actual) = actual else { continue };
                let expected =
                    expected.filter(|sent| actual.is_some() || !sent.is_on_unlisted_port).map(|sent| sent.source);
                assert_eq!(actual, expected, "{method} {host}:{port}{path} {text}");
                secrets += usize::from(actual.is_some());
            }
        }
    }
    assert!(stricter < 40 && secrets > 1000, "{stricter} {secrets}");
}

/// Returns a policy that allows `*.a.test` on port 443, and has the bindings `one` and `two`. `keys` are added to its
/// `egress`.
fn policy(keys: &str) -> String {
    let projection = "{type: http_headers, httpHeaders: {headers: [{name: Key, valueTemplate: '{{.key}}'}]}}";
    let [one, two] = ["one", "two"].map(|name| format!("{{ref: {name}, sourceRef: {name}, projection: {projection}}}"));
    format!(
        "{{name: p, mode: block-all, credentialBindings: [{one}, {two}],
          egress: {{allowedDomains: ['*.a.test'], allowedPorts: [443], {keys}}}}}"
    )
}

const WILDCARD_RULE: &str = "{credentialRef: two, domains: ['*.a.test']}";

#[test]
fn passthrough_rule_keeps_its_hosts_from_later_credentials_and_from_decryption() {
    let after = |first: &str| {
        policy(&format!("credentialRules: [{{credentialRef: one, tlsMode: passthrough, {first}}}, {WILDCARD_RULE}]"))
    };
    for (first, decrypted) in [
        ("domains: [x.a.test]", [false, true]),
        ("domains: [x.a.test], ports: [8443]", [true, true]),
        ("domains: [x.a.test], protocol: ssh", [true, true]),
        ("ports: [443]", [false, false]),
    ] {
        let verdicts = Verdicts::of(&after(first));
        assert_eq!(
            ["x.a.test", "y.a.test"].map(|host| verdicts.0.decrypts_on(host, Port::tcp(443))),
            decrypted,
            "{first}"
        );
    }
    let (with, without) = (after("domains: [x.a.test]"), after("domains: [b.test]"));
    compile(&["check", "--strict", "-"], &with).success();
    let compiled = compiled_policy(&[], &with);
    assert!(
        compiled.contains(r#""formatVersion": 3"#) && compiled.contains(r#""notHosts":["x.a.test"]"#),
        "{compiled}"
    );
    assert!(compiled_policy(&[], &without).contains(r#""formatVersion": 2"#));

    let scratch = Scratch::with(&[("with.yaml", &with), ("without.yaml", &without)]);
    assert!(scratch.run("explain with.yaml").success().contains("at *.a.test but not x.a.test on 443"));
    let diff = scratch.run("diff with.yaml without.yaml").stdout;
    assert!(diff.starts_with("p is wider") && diff.contains("x.a.test:443/* allowed -> allowed with two"), "{diff}");
}

#[test]
fn rules_added_to_preserve_the_order_cause_no_warning_or_error() {
    let only =
        |method, host| format!("{{protocol: http, domains: ['{host}'], http: {{methods: {{allowed: [{method}]}}}}}}");
    let rules = [only("POST", "x.a.test"), only("PUT", "x.a.test"), only("GET", "*.a.test")].join(", ");
    // Only one of the two parts of this credential is on a port that is allowed.
    let split = "{credentialRef: one, tlsMode: passthrough, domains: [x.a.test], ports: [443]},
                 {credentialRef: two, domains: ['*.a.test'], ports: [443, 8443]}";
    let text = policy(&format!("protocolRules: [{rules}], credentialRules: [{split}]"));
    compile(&["check", "--strict", "-"], &text).success();
    let verdicts = Verdicts::of(&text);
    let passes = |host| ["GET", "POST", "PUT"].map(|method| outcome(&verdicts, host, 443, method, "/").is_some());
    assert_eq!(["x.a.test", "y.a.test"].map(passes), [[false, true, false], [true, false, false]]);
}

#[test]
fn method_in_lower_case_never_gets_a_later_secret() {
    let first = "{credentialRef: one, protocol: https, domains: ['*.a.test'], httpMatch: {methods: [DELETE]}}";
    let verdicts = Verdicts::of(&policy(&format!("credentialRules: [{first}, {WILDCARD_RULE}]")));
    let outcomes = ["DELETE", "delete", "get"].map(|method| outcome(&verdicts, "x.a.test", 443, method, "/"));
    assert_eq!(outcomes, [Some(Some("one".to_owned())), None, Some(Some("two".to_owned()))]);
}

/// Release 0.2.0 accepted each of these policies, so none of them may become an error.
#[test]
fn rule_that_cannot_be_translated_exactly_is_a_warning_and_is_read_as_before() {
    let warned = |text: &str, words: &str, method: &str, path: &str| {
        let run = compile(&["check", "-"], text);
        assert!(run.code == 0 && run.stderr.contains(words), "{run}");
        outcome(&Verdicts::of(text), "w.x.a.test", 443, method, path)
    };
    let secret = |source: &str| Some(Some(source.to_owned()));
    let credential =
        |keys: &str| policy(&format!("credentialRules: [{{credentialRef: one, {keys}}}, {WILDCARD_RULE}]"));
    let escaped = credential("domains: [w.x.a.test], httpMatch: {pathPrefixes: ['/a%20b']}");
    assert_eq!(warned(&escaped, "but not in sandbox0", "GET", "/a%20b"), secret("one"));
    for keys in [
        "httpMatch: {methods: [GET]}",
        "domains: ['w*.x.a.test']",
        "domains: ['not a name']",
        "ports: [0]",
        "protocol: http",
    ] {
        let passthrough = credential(&format!("tlsMode: passthrough, {keys}"));
        assert_eq!(warned(&passthrough, "this rule is ignored", "GET", "/"), secret("two"), "{keys}");
    }
    let on_its_port = |port| format!("{{credentialRef: one, domains: [w.x.a.test], ports: [{port}]}}");
    let rules: Vec<String> =
        vec![WILDCARD_RULE.to_owned(); 40].into_iter().chain((1000..1040).map(on_its_port)).collect();
    let ports: Vec<String> = (1000..1040).map(|port| port.to_string()).collect();
    let many = policy(&format!("credentialRules: [{}]", rules.join(", ")));
    let many = many.replace("allowedPorts: [443", &format!("allowedPorts: [443, {}", ports.join(", ")));
    assert_eq!(warned(&many, "overlap in too many ways", "GET", "/"), secret("two"));

    let no_post = "{domains: ['*.a.test'], http: {methods: {denied: [POST]}}}";
    let protocol = |keys: &str| policy(&format!("protocolRules: [{{{keys}}}, {no_post}]"));
    let escaped = protocol("domains: [w.x.a.test], http: {paths: {allowed: ['/a%20b']}}");
    assert_eq!(warned(&escaped, "but not in sandbox0", "GET", "/a%20b"), Some(None));
    let unescaped = protocol("domains: [w.x.a.test], http: {paths: {allowed: ['/a b'], denied: ['/a%2Fb']}}");
    compile(&["check", "--strict", "-"], unescaped).success();
    for keys in ["domains: [w.x.a.test]", "domains: [w.x.a.test], http: null", "domains: ['w*.x.a.test'], http: {}"] {
        let outcomes = ["GET", "POST"].map(|method| warned(&protocol(keys), "this rule is ignored", method, "/"));
        assert_eq!(outcomes, [Some(None), None], "{keys}");
    }
    let partly_denied = format!(
        "{{name: p, mode: allow-all, egress: {{deniedDomains: [y.x.a.test],
          protocolRules: [{{domains: ['*.x.a.test'], http: {{}}}}, {no_post}]}}}}"
    );
    let outcomes =
        ["GET", "POST"].map(|method| warned(&partly_denied, "some of this rule's domains are denied", method, "/"));
    assert_eq!(outcomes, [Some(None), None]);
}
